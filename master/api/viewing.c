#include "master/api/viewing.h"

#include <inttypes.h>
#include <string.h>
#include <sys/stat.h>

#include "common/env/clock.h"
#include "master/chunks/cluster/cluster.h"
#include "master/chunks/cluster/lost_chunks.h"
#include "master/commit/committer.h"
#include "master/leases/delegations.h"
#include "master/leases/name_log.h"
#include "master/state/locks.h"
#include "master/state/mirrors.h"
#include "master/state/reach.h"
#include "master/store/entries.h"
#include "master/store/extents.h"
#include "master/store/history.h"
#include "master/store/inodes.h"
#include "master/usage/accounts.h"

enum {
    FEW_EXTENTS = 4,
    FEW_CHUNKS = 64,
    INSIST_MS = 1000
};

/* The first inode of a view is the one that the request names. Any other was found from there. */
static int enter(struct viewing *viewing, uint64_t ino)
{
    if (viewing->entered)
        return 0;
    viewing->entered = true;
    if (warrant_confines(viewing->warrant))
        return reach_check(viewing->txn, viewing->warrant, ino, viewing->error);
    if (ino_is_in_snapshot(ino) && !history_holds(viewing->txn, ino))
        return error_set(viewing->error, -ESTALE, "inode %" PRIu64 " is in no snapshot", ino);
    return 0;
}

struct guarded viewing_guarded(struct viewing *viewing, const struct attr *inode)
{
    return reach_guarded(viewing->txn, viewing->warrant, inode, viewing->arena);
}

int viewing_permit(struct viewing *viewing, const struct attr *inode, uint32_t wanted)
{
    if (!warrant_is_squashed(viewing->warrant))
        return 0;
    const struct guarded guarded = viewing_guarded(viewing, inode);
    return permissions_check(viewing->warrant, &guarded, wanted, viewing->error);
}

static bool may_use(struct viewing *viewing, const struct attr *inode, uint32_t wanted)
{
    if (!warrant_is_squashed(viewing->warrant))
        return true;
    const struct guarded guarded = viewing_guarded(viewing, inode);
    return permissions_allow_bytes(viewing->warrant, &guarded, wanted);
}

/* A file with several names may leave the subtree by the mount's own unlink, and what the mount had
 * queued for it after that would be refused. So would what a mount that knows no flags queues. */
static bool may_run_ahead(struct viewing *viewing, const struct attr *inode)
{
    return !(inode->flags & ATTR_PROTECTED) && !warrant_is_read_only(viewing->warrant) &&
           may_use(viewing, inode, W_OK) &&
           (!warrant_confines(viewing->warrant) || S_ISDIR(inode->mode) || inode->nlink <= 1);
}

uint64_t viewing_find(struct viewing *viewing, const struct attr *directory, const char *name)
{
    uint64_t ino = entries_find(viewing->txn, directory->ino, name);
    return ino == 0 && directory->has_snapshots && strcmp(name, SNAPSHOTS_NAME) == 0
               ? ino_of_shelf(directory->ino)
               : ino;
}

int viewing_consult(struct viewing *viewing, uint64_t ino, struct inode_row *inode)
{
    int code = enter(viewing, ino);
    if (code < 0)
        return code;
    *ARENA_PUSH(viewing->arena, viewing->consulted) = ino;
    return inodes_get(viewing->txn, ino, viewing->arena, inode, viewing->error);
}

void viewing_map(struct viewing *viewing, struct inode_view *inode, uint64_t from, uint64_t to,
                 size_t limit)
{
    inode->extents = NULL;
    inode->extents_count = 0;
    inode->mapped_from = from;
    inode->mapped_to = FILE_SIZE_MAX;
    if (inode->attr.allocated == 0)
        return;
    struct extent_walk walk;
    for (extents_of_file(&walk, viewing->txn, inode->attr.ino, from); extents_next(&walk);) {
        if (inode->extents_count == limit || walk.extent.offset >= to) {
            inode->mapped_to = walk.extent.offset;
            break;
        }
        inode->mapped_from = MIN(inode->mapped_from, walk.extent.offset);
        *ARENA_PUSH(viewing->arena, inode->extents) = walk.extent;
    }
}

static bool is_used_by_others(struct viewing *viewing, const struct attr *attr)
{
    return (attr->reserved_by != 0 && attr->reserved_by != viewing->session) ||
           locks_held_by_others(viewing->txn, attr->ino, viewing->session);
}

int viewing_show(struct viewing *viewing, uint64_t ino, uint32_t lease, struct inode_view **shown)
{
    struct inode_row row = {0};
    int code = enter(viewing, ino);
    if (code == 0)
        code = inodes_get(viewing->txn, ino, viewing->arena, &row, viewing->error);
    if (code != 0)
        return code;
    bool mirrored = (S_ISREG(row.attr.mode) || (lease & LEASE_EXCLUSIVE)) &&
                    mirrors_around(viewing->txn, ino) != 0;
    row.attr.flags |= mirrored ? ATTR_MIRRORED : 0;
    if ((lease & LEASE_EXCLUSIVE) &&
        (!ino_is_live(ino) || mirrored || is_used_by_others(viewing, &row.attr) ||
         accounts_are_cramped(viewing->txn, &row, viewing->on_credit) ||
         !may_run_ahead(viewing, &row.attr)))
        lease &= ~(uint32_t)LEASE_EXCLUSIVE;
    *ARENA_PUSH(viewing->arena, viewing->grants) =
        (struct grant){ino, store_header(viewing->txn)->position, viewing->session ? lease : 0,
                       .directory = S_ISDIR(row.attr.mode)};

    struct inode_view *inode = ARENA_PUSH(viewing->arena, viewing->view->inodes);
    bool readable = S_ISREG(row.attr.mode) && may_use(viewing, &row.attr, R_OK);
    struct inode_view bare = {.attr = reach_shown(viewing->warrant, row.attr),
                              .target = row.target,
                              .sha256 = readable ? row.sha256 : (struct bytes){0}};
    if (viewing->on_credit && ino_is_live(ino))
        credits_show_quota(viewing->txn, &row, &viewing->memo, &bare.attr);
    *inode = bare;
    if (readable)
        viewing_map(viewing, inode, 0, FILE_SIZE_MAX, FEW_EXTENTS);
    if (inode->mapped_to != FILE_SIZE_MAX)
        *inode = bare;
    if (shown)
        *shown = inode;
    return 0;
}

static struct bytes pack_list(const struct extent_list *list, struct arena *arena)
{
    if (list->extents_count == 0)
        return (struct bytes){0};
    g_autoptr(GString) packed = g_string_sized_new(list->extents_count * 20);
    schema_pack(extent_list_schema(), list, packed);
    return (struct bytes){arena_copy(arena, packed->str, packed->len), packed->len};
}

void viewing_pack(struct view *view, struct arena *arena)
{
    struct inode_view *file = view->inodes;
    view->packed = pack_list(&(struct extent_list){file->extents, file->extents_count}, arena);
    file->extents_count = 0;
}

void viewing_replay(struct viewing *viewing, const struct extent_mark *since)
{
    struct view *view = viewing->view;
    const struct attr *file = &view->inodes->attr;
    view->position = store_header(viewing->txn)->position;
    view->replayed = since && S_ISREG(file->mode) && may_use(viewing, file, R_OK) &&
                     extent_log_replay(viewing->extent_log, file->ino, *since,
                                       (struct extent_mark){file->data_version, view->position},
                                       viewing->arena, &viewing->replay);
    view->changes = pack_list(&viewing->replay, viewing->arena);
}

void viewing_replay_names(struct viewing *viewing, const struct view_request *request)
{
    const struct attr *directory = &viewing->view->inodes->attr;
    if (request->names_since == 0 || request->names_since == directory->version)
        return;
    const struct guarded guarded = viewing_guarded(viewing, directory);
    const struct name_span span = {directory->ino, request->names_since, directory->version,
                                   request->names_limit};
    struct name_changes changes = {0};
    if ((warrant_is_squashed(viewing->warrant) &&
         !permissions_allow(viewing->warrant, &guarded, R_OK)) ||
        !name_log_list(viewing->sessions, &span, viewing->arena, &changes))
        return;
    for (size_t i = 0; i < changes.cookies_count; i++) {
        struct scan scan;
        struct entry entry;
        uint64_t cookie;
        entries_start(&scan, viewing->txn, directory->ino, changes.cookies[i] - 1);
        while (entries_next(&scan, &entry, &cookie) && cookie == changes.cookies[i])
            schema_copy(entry_schema(), &entry, viewing->arena,
                        ARENA_PUSH(viewing->arena, changes.entries));
    }
    viewing->view->names = arena_copy(viewing->arena, &changes, sizeof changes);
}

static void list_chunk(struct viewing *viewing, GHashTable **seen, uint64_t *chunk, size_t most)
{
    struct chunk_map *map = &viewing->view->map;
    struct chunk_row row;
    if (*chunk == 0 || map->chunks_count >= most)
        return;
    *seen = *seen ? *seen : g_hash_table_new(g_int64_hash, g_int64_equal);
    if (g_hash_table_add(*seen, chunk) &&
        store_get(viewing->txn, TABLE_CHUNKS, KEY(*chunk), viewing->arena, &row))
        *ARENA_PUSH(viewing->arena, map->chunks) =
            (struct chunk_location){.chunk = *chunk, .length = row.length};
}

static void list_chunks(struct viewing *viewing, bool sparing)
{
    const struct view *view = viewing->view;
    g_autoptr(GHashTable) seen = NULL;
    for (size_t i = 0; i < view->inodes_count; i++)
        for (size_t j = 0; j < view->inodes[i].extents_count; j++)
            list_chunk(viewing, &seen, &view->inodes[i].extents[j].chunk,
                       sparing ? FEW_CHUNKS : SIZE_MAX);
    for (size_t i = viewing->replay.extents_count; i-- > 0;)
        list_chunk(viewing, &seen, &viewing->replay.extents[i].chunk, FEW_CHUNKS);
}

/* A file with a tail has bytes that the store lacks. */
static void claim_tails(struct viewing *viewing, struct claim *claim)
{
    for (size_t i = 0; i < viewing->grants_count && store_count(viewing->txn, TABLE_TAILS) > 0;
         i++) {
        uint64_t number = 0;
        if (!delegations_demand_tail(viewing->sessions, viewing->txn, viewing->grants[i].ino,
                                     viewing->session, &number))
            continue;
        leases_claim_tail(viewing->sessions, claim, number, store_header(viewing->txn)->position);
        viewing->meets_tail = true;
    }
}

/* Returns the builder's code. An error shows nothing, but depends on all that was read. */
static int build(const struct api *api, const struct view_order *order, struct viewing *viewing,
                 struct claim *claim)
{
    *viewing->view = (struct view){.term = api->term};
    int code = store_begin_read(api->store, &viewing->txn, viewing->error);
    if (code < 0)
        return code;
    viewing->on_credit = store_count(viewing->txn, TABLE_QUOTAS) > 0 &&
                         credits_are_used_by(viewing->txn, viewing->session);
    code = order->build(viewing, order->request);
    if (code == 0)
        list_chunks(viewing, order->sparing);
    for (size_t i = 0; code < 0 && i < viewing->grants_count; i++)
        viewing->grants[i].lease = 0;
    for (size_t i = 0; i < viewing->consulted_count; i++)
        *ARENA_PUSH(viewing->arena, viewing->grants) =
            (struct grant){viewing->consulted[i], store_header(viewing->txn)->position, .lease = 0};
    claim_tails(viewing, claim);
    int failure = store_end(viewing->txn, viewing->error);
    if (failure < 0)
        viewing->grants_count = 0;
    return failure < 0 ? failure : code;
}

static void finish(const struct api *api, const struct viewing *viewing, uint64_t stamp)
{
    struct view *view = viewing->view;
    view->stamp = stamp;
    for (size_t i = 0; i < view->inodes_count && i < viewing->grants_count; i++)
        view->inodes[i].lease = viewing->grants[i].lease;
    if (view->map.chunks_count > 0)
        cluster_locate(api->cluster, &view->map, viewing->arena);
    lost_chunks_mark(api->cluster, &view->map);
}

/* A request's tries at its view. It is parked between them. */
struct attempt {
    struct waiter waiter; /* first, so that it leads back here */
    struct sessions *sessions;
    struct showing showing;
    enum show_verdict verdict; /* of the last try */
    uint64_t first_ino;
    uint64_t start_ms;
    unsigned tries;
};

static bool may_try(struct waiter *waiter)
{
    struct attempt *attempt = (struct attempt *)waiter;
    struct claim *claim = &attempt->showing.claim;
    if (attempt->verdict == SHOW_AFTER_CHANGE && attempt->showing.insist &&
        leases_is_changing(attempt->sessions, claim->session, attempt->first_ino))
        return false;
    if (attempt->verdict == SHOW_AFTER_CLAIM &&
        leases_wait_for_claim(attempt->sessions, claim, 0, NULL) < 0)
        return false;
    return !leases_hold_views(attempt->sessions, claim->session);
}

static void release_attempt(struct http_exchange *exchange)
{
    struct attempt *attempt = exchange->state;
    waiting_leave(((const struct api *)exchange->context)->waiting, &attempt->waiter);
    leases_drop_claim(attempt->sessions, &attempt->showing.claim);
}

static int keep_trying(struct http_exchange *exchange, const struct view_order *order,
                       const struct warrant *warrant, struct view *view)
{
    enum {
        INSISTENT_TRIES_MAX = 16,
        TRIES_MAX = 32
    }; /* each try stays in the request's arena */
    const struct api *api = exchange->context;
    struct attempt *attempt = exchange->state;
    struct showing *showing = &attempt->showing;
    for (;;) {
        bool insists = attempt->verdict == SHOW_AFTER_CHANGE && showing->insist;
        uint64_t until_ms = attempt->start_ms + (insists ? INSIST_MS : REQUEST_WAIT_MS);
        if (insists && (attempt->tries >= INSISTENT_TRIES_MAX || clock_ms() >= until_ms)) {
            showing->insist = false;
            continue;
        }
        if (!may_try(&attempt->waiter) && (insists || clock_ms() < until_ms))
            return waiting_park(api->waiting, &attempt->waiter, exchange, until_ms);
        int code = attempt->verdict == SHOW_AFTER_CLAIM
                       ? leases_wait_for_claim(api->sessions, &showing->claim, 0, exchange->error)
                       : 0;
        if (code == 0)
            code = leases_begin_view(api->sessions, showing, exchange->error);
        if (code < 0)
            return code;
        struct viewing viewing = {
            .arena = exchange->arena,
            .error = exchange->error,
            .extent_log = committer_extent_log(api->committer),
            .sessions = api->sessions,
            .session = order->session,
            .warrant = warrant,
            .frugal = attempt->tries > 0,
            .view = view,
        };
        int outcome = build(api, order, &viewing, &showing->claim);
        attempt->tries++;
        showing->meets_tail = viewing.meets_tail;
        attempt->verdict =
            leases_show(api->sessions, showing, viewing.grants, viewing.grants_count);
        /* Damage in an inode that nobody has asked for must not fail the request. */
        if (attempt->verdict == SHOW_NOW && outcome < 0 && viewing.has_spares)
            attempt->verdict = SHOW_WITHOUT_SPARES;
        if (attempt->verdict == SHOW_WITHOUT_SPARES)
            continue;
        if (attempt->verdict == SHOW_NOW) {
            if (outcome == 0)
                finish(api, &viewing, showing->stamp);
            return outcome;
        }
        if (attempt->verdict == SHOW_AFTER_CHANGE)
            attempt->first_ino = view->inodes->attr.ino;
        else if (attempt->tries >= TRIES_MAX || clock_ms() >= attempt->start_ms + REQUEST_WAIT_MS)
            return error_set(exchange->error, -E_BUSY, "other mounts keep taking these inodes");
    }
}

int viewing_run(struct http_exchange *exchange, const struct view_order *order, struct view *view)
{
    const struct api *api = exchange->context;
    const struct warrant *warrant = warrant_of(exchange->principal, exchange->arena);
    struct attempt *attempt = exchange->state;
    if (!attempt) {
        attempt = exchange->state = ARENA_NEW(exchange->arena, struct attempt, 1);
        *attempt =
            (struct attempt){.waiter.may_go_on = may_try,
                             .sessions = api->sessions,
                             .showing = {.claim.session = order->session, .insist = order->wait},
                             .start_ms = clock_ms()};
        exchange->release = release_attempt;
    }
    waiting_leave(api->waiting, &attempt->waiter);
    int code = api_check_owner(exchange, order->session);
    if (code == 0)
        code = keep_trying(exchange, order, warrant, view);
    if (code == -EINPROGRESS || (attempt->verdict == SHOW_NOW && attempt->tries > 0))
        return code;
    return warrant_redact(warrant, code, exchange->error);
}
