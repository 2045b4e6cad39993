/* The routes under /v1/snapshots. */
#include <inttypes.h>

#include "common/env/clock.h"
#include "master/api/commands/command.h"
#include "master/state/reach.h"
#include "master/state/schedules.h"
#include "master/state/snapshots.h"
#include "master/store/entries.h"
#include "master/tasks/scheduler.h"
#include "master/tasks/snapshot_tasks.h"
#include "master/usage/accounts.h"

enum {
    RESTORE_TURN_MS = 1000,
    SAME_SECOND_MAX = 1000,
    PAGE_ROWS = 4096,
};

/* What a request needs before it changes snapshots, and what it is given. */
struct leave {
    bool privileged; /* to make, change and delete what is protected */
    enum role role;
    const char *schedule; /* if not NULL, `first` becomes a name for its next snapshot */
    const char *first;
};

/* A token's holder can claim to be any user, so the role counts as well as the actor. */
static int check_protector(struct reading *reading, enum role role)
{
    const struct warrant *warrant = reading->warrant;
    if (role != ROLE_ADMIN || !access_is_admin(reading->txn, reading->actor))
        return error_set(reading->error, -EPERM,
                         "protection takes root, and credentials with the role admin");
    if (warrant_confines(warrant) &&
        (warrant_is_squashed(warrant) || warrant->subtree == reading->directory.attr.ino))
        return error_set(reading->error, -EPERM,
                         "confined credentials protect only below their own directory, and only if "
                         "they map no user");
    return 0;
}

static int check_owner(struct reading *reading, const void *request, void *reply)
{
    const struct leave *wanted = request;
    struct leave *given = reply;
    int code = check_protector(reading, wanted->role);
    given->privileged = code == 0;
    if (code < 0 && wanted->privileged)
        return code;
    if (wanted->schedule)
        given->first = scheduler_choose_name(reading->txn, reading->directory.attr.ino,
                                             wanted->schedule, reading->arena);
    if (reading->actor->uid != reading->directory.attr.uid &&
        !access_is_admin(reading->txn, reading->actor))
        return error_set(reading->error, -EPERM,
                         "only the owner of a directory, or root, may manage its snapshots");
    return command_check_live(reading);
}

static int allow(struct http_exchange *exchange, uint64_t ino, const struct actor *actor,
                 bool flush, struct leave *leave)
{
    const struct reading_order order = {ino, actor, .flush = flush, .read = check_owner};
    leave->role = exchange->principal->role;
    const struct leave wanted = *leave;
    return command_read(exchange, &order, &wanted, leave);
}

static int submit(struct http_exchange *exchange, struct op op)
{
    return api_apply(exchange, &op);
}

static int read_list(struct reading *reading, const void *request, void *reply)
{
    (void)request;
    struct txn *txn = reading->txn;
    uint64_t ino = reading->directory.attr.ino;
    struct snapshot_list *list = reply;
    snapshots_list(txn, ino, reading->arena, list);
    list->covered = entries_find(txn, ino, SNAPSHOTS_NAME) != 0;

    struct schedule_row schedule;
    schedules_get(txn, ino, "", &schedule);
    schedules_list(txn, ino, reading->arena, list);
    list->schedules_max = SCHEDULES_MAX;
    list->every_ms = schedule.every_ms;
    list->keep = schedule.keep;

    struct restore_row restore;
    struct snapshot_row source;
    if (store_get(txn, TABLE_RESTORES, KEY(ino), reading->arena, &restore) &&
        !restore.progress.done && history_snapshot(txn, restore.top, reading->arena, &source))
        list->restoring = source.name;
    return command_check_live(reading);
}

int api_snapshot_list(struct http_exchange *exchange, const void *request_in, void *reply)
{
    const struct snapshot_request *request = request_in;
    const struct reading_order order = {request->ino, &request->actor, X_OK, .read = read_list};
    return command_read(exchange, &order, request, reply);
}

/* Lists only the snapshot that the operation `request` took, if it has. */
static int read_taken(struct reading *reading, const void *request, void *reply)
{
    const struct op_take_snapshot *take = request;
    struct snapshot_list all = {0};
    struct snapshot_list *list = reply;
    int code = read_list(reading, NULL, &all);
    *list = all;
    list->snapshots_count = 0;
    for (size_t i = all.snapshots_count; i-- > 0 && list->snapshots_count == 0;) {
        struct snapshot_row row;
        if (history_snapshot(reading->txn, all.snapshots[i].ino, reading->arena, &row) &&
            row.id == take->id) {
            list->snapshots = &all.snapshots[i];
            list->snapshots_count = 1;
        }
    }
    return code;
}

int api_snapshot_create(struct http_exchange *exchange, const void *request_in, void *reply)
{
    const struct snapshot_request *request = request_in;
    const struct snapshot_list *list = reply;
    bool named = request->name[0] != '\0';
    const char *stem = named ? request->name : scheduler_name_for_now(exchange->arena);
    struct op_take_snapshot take = {request->ino, stem,
                                    .id = request->id ? request->id : random_id(),
                                    .protect = request->protect};
    const struct reading_order order = {request->ino, &request->actor, .read = read_taken};
    int code = allow(exchange, request->ino, &request->actor, true,
                     &(struct leave){.privileged = request->protect});
    if (code == 0)
        code = command_read(exchange, &order, &take, reply);
    if (code < 0 || list->snapshots_count > 0)
        return code;
    code = submit(exchange, (struct op){.take_snapshot = &take});
    for (unsigned number = 2; code == -EEXIST && !named && number < SAME_SECOND_MAX; number++) {
        take.name = arena_printf(exchange->arena, "%s-%u", stem, number);
        code = submit(exchange, (struct op){.take_snapshot = &take});
    }
    return code < 0 ? code : command_read(exchange, &order, &take, reply);
}

int api_snapshot_delete(struct http_exchange *exchange, const void *request_in, void *reply)
{
    (void)reply;
    const struct snapshot_request *request = request_in;
    struct op_delete_snapshot op = {request->ino, request->name, .privileged = request->force};
    int code = allow(exchange, request->ino, &request->actor, false,
                     &(struct leave){.privileged = request->force});
    return code < 0 ? code : submit(exchange, (struct op){.delete_snapshot = &op});
}

int api_snapshot_schedule(struct http_exchange *exchange, const void *request_in, void *reply)
{
    (void)reply;
    const struct schedule_request *request = request_in;
    const char *name = schedules_stored_name(request->name);
    struct leave leave = {request->protect, .schedule = name};
    int code = allow(exchange, request->ino, &request->actor, request->protect, &leave);
    struct op_schedule_snapshots op = {request->ino,     request->every_ms, request->keep, name,
                                       request->protect, leave.privileged,  leave.first};
    return code < 0 ? code : submit(exchange, (struct op){.schedule_snapshots = &op});
}

int api_snapshot_protect(struct http_exchange *exchange, const void *request_in, void *reply)
{
    (void)reply;
    const struct protect_request *request = request_in;
    const char *name = request->schedule ? schedules_stored_name(request->name) : request->name;
    struct leave leave = {true, .schedule = request->schedule ? name : NULL};
    int code = allow(exchange, request->ino, &request->actor, request->schedule, &leave);
    struct op_protect op = {request->ino, name, request->schedule, request->off, leave.first};
    return code < 0 ? code : submit(exchange, (struct op){.protect = &op});
}

/* The next directory from this one on that has snapshots or schedules, or 0. */
static uint64_t next_with_history(struct txn *txn, uint64_t from)
{
    static const enum table tables[] = {TABLE_DIRECTORY_SNAPSHOTS, TABLE_SCHEDULES};
    uint64_t next = 0;
    for (size_t i = 0; i < G_N_ELEMENTS(tables); i++) {
        struct scan scan;
        scan_start(&scan, txn, tables[i], KEY(from), 0);
        if (scan_next(&scan) && (next == 0 || key_number(&scan.key, 0) < next))
            next = key_number(&scan.key, 0);
    }
    return next;
}

static int read_all(struct reading *reading, const void *request_in, void *reply)
{
    const struct listing_request *request = request_in;
    struct snapshot_page *page = reply;
    int code = command_check_overseer(reading);
    if (code < 0)
        return code;
    page->base = entries_path(reading->txn, request->ino, reading->arena);
    size_t rows = 0;
    for (uint64_t ino = request->from; (ino = next_with_history(reading->txn, ino)) != 0; ino++) {
        if (rows++ >= PAGE_ROWS) {
            page->next = ino;
            break;
        }
        if (!command_covers(reading, ino))
            continue;
        struct snapshot_list list = {0};
        snapshots_list(reading->txn, ino, reading->arena, &list);
        schedules_list(reading->txn, ino, reading->arena, &list);
        *ARENA_PUSH(reading->arena, page->directories) =
            (struct snapshot_directory){entries_path(reading->txn, ino, reading->arena),
                                        ino,
                                        list.snapshots,
                                        list.snapshots_count,
                                        list.schedules,
                                        list.schedules_count};
        rows += list.snapshots_count;
    }
    return 0;
}

int api_snapshot_all(struct http_exchange *exchange, const void *request_in, void *reply)
{
    const struct listing_request *request = request_in;
    const struct reading_order order = {request->ino, &request->actor, X_OK, .read = read_all};
    return command_read(exchange, &order, request, reply);
}

/* The restore may have given the directory to another owner, so its id is the permission here. */
static int read_restore(struct reading *reading, const void *request, void *reply)
{
    (void)request;
    store_get(reading->txn, TABLE_RESTORES, KEY(reading->directory.attr.ino), reading->arena,
              reply);
    return 0;
}

/* -EDQUOT if the account, of a quota on `top`, is past a limit and binds this restore. */
static int check_account(struct reading *reading, enum role role, uint64_t top, uint64_t account)
{
    struct txn *txn = reading->txn;
    const struct warrant *warrant = reading->warrant;
    const struct standing standing = accounts_standing(txn, account);
    bool bytes = standing.bytes > standing.ceiling;
    if (!bytes && (standing.limits.files == 0 || standing.files <= standing.limits.files))
        return 0;
    if (!command_covers(reading, top) &&
        !reach_below(txn, &(struct warrant){.subtree = top}, reading->directory.attr.ino))
        return 0;
    bool within =
        !warrant_confines(warrant) || (top != warrant->subtree && reach_below(txn, warrant, top));
    bool could_lift = role == ROLE_ADMIN && access_is_admin(txn, reading->actor) && within &&
                      !warrant_is_squashed(warrant);
    if (could_lift)
        return 0;
    struct error cause = {.message = "a quota applies"};
    if (within)
        accounts_refuse(txn, account, bytes, &cause);
    return error_set(reading->error, -EDQUOT,
                     "%s, and that is exceeded; delete files first, or ask an administrator to "
                     "restore",
                     cause.message);
}

/* A restore never stops for a quota, so it may not begin under one that is exceeded. Without a walk
 * of the snapshot, its files are taken to be those of the directory's owner, in the directory's
 * group or one of the actor's. */
static int check_quotas(struct reading *reading, const void *role_in, void *reply)
{
    (void)reply;
    enum role role = *(const enum role *)role_in;
    const struct actor *actor = reading->actor;
    const struct attr *directory = &reading->directory.attr;
    struct scan scan;
    int code = 0;
    for (scan_start(&scan, reading->txn, TABLE_QUOTAS, NULL, 0); code == 0 && scan_next(&scan);) {
        uint64_t top = key_number(&scan.key, 0);
        struct quota_row quota;
        scan_row(&scan, NULL, &quota);
        code = check_account(reading, role, top, top);
        if (code == 0 && quota.users != 0)
            code = check_account(reading, role, top, quota.users | directory->uid);
        for (size_t i = 0; code == 0 && quota.groups != 0 && i <= actor->groups_count; i++) {
            uint32_t gid = i < actor->groups_count ? (uint32_t)actor->groups[i] : directory->gid;
            code = check_account(reading, role, top, quota.groups | gid);
        }
    }
    return code;
}

/* Owning a directory gives no right over what others have in it. So for a mapped user the restore
 * runs as under a token for that user and that directory. */
static int start_restore(struct http_exchange *exchange, const struct snapshot_request *request)
{
    struct principal user = *exchange->principal;
    const struct actor actor =
        warrant_actor(warrant_of(&user, exchange->arena), &request->actor, exchange->arena);
    if (actor.mapped && actor.uid != 0 && user.mapping != MAP_ALL) {
        user.subtree = request->ino;
        user.mapping = MAP_ALL;
        user.uid = actor.uid;
        user.gid = actor.groups_count > 0 ? (uint32_t)MIN(actor.groups[0], UINT32_MAX) : UINT32_MAX;
    }
    struct http_exchange narrowed = *exchange;
    narrowed.principal = &user;
    struct op_start_restore start = {request->ino, request->name, request->id};
    return submit(&narrowed, (struct op){.start_restore = &start});
}

int api_snapshot_restore(struct http_exchange *exchange, const void *request_in, void *reply)
{
    const struct snapshot_request *request = request_in;
    if (request->id == 0)
        return error_set(exchange->error, -EINVAL, "id: a restore needs one");
    const struct reading_order order = {request->ino, &request->actor, .read = read_restore};
    struct restore_row row = {0};
    int code = command_read(exchange, &order, request, &row);
    if (code == 0 && row.id != request->id) {
        row = (struct restore_row){.id = request->id};
        code = allow(exchange, request->ino, &request->actor, true, &(struct leave){0});
        const struct reading_order quotas = {request->ino, &request->actor, .read = check_quotas};
        if (code == 0)
            code = command_read(exchange, &quotas, &exchange->principal->role, NULL);
        if (code == 0)
            code = start_restore(exchange, request);
    }
    const struct api *api = exchange->context;
    uint64_t until_ms = clock_ms() + RESTORE_TURN_MS;
    while (code == 0 && row.id == request->id && !row.progress.done && clock_ms() < until_ms) {
        code = snapshot_tasks_continue_restore(api->committer, request->ino, exchange->error);
        if (code == 0)
            code = command_read(exchange, &order, request, &row);
    }
    if (code < 0)
        return warrant_redact(warrant_of(exchange->principal, exchange->arena), code,
                              exchange->error);
    if (row.id == request->id && row.failure && row.failure[0] != '\0')
        return error_set(exchange->error, -EIO, "the restore has stopped halfway: %s", row.failure);
    /* Only one that is done can give way to another. */
    *(struct restore_progress *)reply =
        row.id == request->id ? row.progress : (struct restore_progress){.done = true};
    return 0;
}
