/* The routes under /v1/mirrors. */
#include <string.h>
#include <sys/stat.h>

#include "common/env/clock.h"
#include "common/wire/inode_numbers.h"
#include "common/wire/mirror_rules.h"
#include "master/api/commands/command.h"
#include "master/diff/diff.h"
#include "master/state/mirrors.h"
#include "master/store/cluster_time.h"

enum {
    TURN_MS = 1000,
    PAGE_TEXT = 128 << 10, /* of paths and xattrs; a page is one record of the log */
    PAGE_BYTES_LEAST = 4096,
};

/* A mirror reads every file, and makes files for every owner. */
static int check_root(const struct reading *reading)
{
    if (!access_is_admin(reading->txn, reading->actor) || warrant_is_squashed(reading->warrant))
        return error_set(reading->error, -EPERM,
                         "only root may manage mirrors, with credentials that map no user");
    return command_check_live(reading);
}

static int read_state(struct reading *reading, const void *request, void *reply)
{
    (void)request;
    struct txn *txn = reading->txn;
    uint64_t ino = reading->directory.attr.ino;
    struct mirror_state *state = reply;
    struct mirror_row row;
    *state = (struct mirror_state){.cluster = store_header(txn)->cluster,
                                   .now_ms = cluster_time_now(txn),
                                   .inside = mirrors_around(txn, ino) != 0};
    if (store_get(txn, TABLE_MIRRORS, KEY(ino), reading->arena, &row))
        state->incoming = arena_copy(reading->arena, &row, sizeof row);
    struct scan scan;
    for (scan_start(&scan, txn, TABLE_MIRROR_SOURCES, KEY(ino), 1); scan_next(&scan);)
        scan_row(&scan, reading->arena, ARENA_PUSH(reading->arena, state->outgoing));
    return check_root(reading);
}

static int read_rounds(struct reading *reading, const void *request, void *reply)
{
    struct mirror_state *state = reply;
    int code = read_state(reading, request, state);
    state->rounds_count = mirrors_list_snapshots(reading->txn, reading->directory.attr.ino, false,
                                                 reading->arena, &state->rounds);
    return code;
}

int api_mirror_show(struct http_exchange *exchange, const void *request_in, void *reply)
{
    const struct mirror_request *request = request_in;
    const struct reading_order order = {request->ino, &request->actor, .read = read_rounds};
    return command_read(exchange, &order, request, reply);
}

static int change(struct http_exchange *exchange, const struct mirror_request *request, bool page,
                  struct mirror_state *state)
{
    const struct api *api = exchange->context;
    const struct warrant *warrant = warrant_of(exchange->principal, exchange->arena);
    struct op_mirror op = request->op;
    op.ino = request->ino;
    struct reading_order order = {request->ino, &request->actor,
                                  .flush = op.begin || (op.offer && op.offer->take),
                                  .read = read_state};
    int code = command_read(exchange, &order, request, state);
    if (code == 0 && (op.page != NULL) != page)
        return error_set(exchange->error, -EINVAL, "op: pages, and only they, go to %s",
                         route_mirror_send()->path);
    bool again = true;
    for (uint64_t until_ms = clock_ms() + TURN_MS; code == 0 && again;) {
        SCOPED_ARENA(arena);
        struct result result;
        code = committer_apply_as(api->committer, warrant, &(struct op){.mirror = &op}, &arena,
                                  &result, exchange->error);
        again = result.number != 0;
        if (clock_ms() >= until_ms)
            break;
    }
    order.flush = false;
    if (code == 0)
        code = command_read(exchange, &order, request, state);
    state->again = again;
    return code;
}

int api_mirror_change(struct http_exchange *exchange, const void *request, void *reply)
{
    return change(exchange, request, false, reply);
}

int api_mirror_send(struct http_exchange *exchange, const void *request, void *reply)
{
    return change(exchange, request, true, reply);
}

struct stepping {
    struct reading *reading;
    struct steps_page *page;
    struct diff diff;
    struct diff_room room;
    size_t text;
};

static struct mirror_inode name_inode(struct stepping *stepping, uint64_t ino)
{
    SCOPED_ARENA(arena);
    struct diff *diff = &stepping->diff;
    struct edge_walk walk;
    if (ino == diff->new.top)
        return (struct mirror_inode){.old = true};
    if (diff->old.epoch == 0)
        return (struct mirror_inode){.ino = ino};
    side_start_edges(&walk, &diff->old, ino, &arena);
    if (!side_next_edge(&walk))
        return (struct mirror_inode){.ino = ino};
    const char *path = side_path(&walk.edge, stepping->reading->arena);
    stepping->text += strlen(path);
    return (struct mirror_inode){.old = true, .path = path};
}

/* The bytes of a new file with several names come with only one of them. */
static bool brings_bytes(struct diff *diff, const struct diff_event *event)
{
    SCOPED_ARENA(arena);
    struct edge_walk walk;
    side_start_edges(&walk, &diff->new, event->ino, &arena);
    return walk.inode.attr.nlink == 1 ||
           (side_next_edge(&walk) && walk.edge.directory == event->edge.directory &&
            strcmp(walk.edge.name, event->edge.name) == 0);
}

static void describe_inode(struct stepping *stepping, const struct diff_event *event,
                           struct mirror_step *step)
{
    struct arena *arena = stepping->reading->arena;
    struct txn *txn = stepping->reading->txn;
    struct inode_row inode;
    if (!side_inode(&stepping->diff.new, event->ino, arena, &inode)) {
        store_damaged(txn, "a snapshot lacks its inode", event->ino);
        return;
    }
    step->attr = arena_copy(arena, &inode.attr, sizeof inode.attr);
    step->target = inode.target;
    step->sha256 = inode.sha256;
    stepping->text += S_ISLNK(inode.attr.mode) ? inode.attr.size : 0;
    struct scan scan;
    for (scan_start(&scan, txn, TABLE_XATTRS, KEY(inode.attr.ino), 1);
         inode.attr.xattr_count > 0 && scan_next(&scan);) {
        struct xattr_row row;
        scan_row(&scan, arena, &row);
        const char *name = arena_text(arena, key_name(&scan.key, 1));
        *ARENA_PUSH(arena, step->xattrs) = (struct xattr){name, row.value};
        stepping->text += strlen(name) + row.value.length;
    }
    bool gained = event->kind == DIFF_GAINED;
    if (!S_ISREG(inode.attr.mode))
        step->whole = !gained || !S_ISDIR(inode.attr.mode);
    else if (!gained || brings_bytes(&stepping->diff, event))
        step->whole = diff_ranges(&stepping->diff, event, &stepping->room, &step->ranges,
                                  &step->ranges_count);
}

static void add_step(struct stepping *stepping, const struct diff_event *event)
{
    struct mirror_step step = {.kind = MIRROR_UPDATE};
    if (event->kind == DIFF_LOST || event->kind == DIFF_GAINED) {
        step.kind = event->kind == DIFF_LOST ? MIRROR_UNLINK : MIRROR_LINK;
        step.directory = name_inode(stepping, event->edge.directory->ino);
        step.name = event->edge.name;
        step.kept = event->kept;
    }
    if (event->kind != DIFF_LOST)
        step.inode = event->kept ? name_inode(stepping, event->ino)
                                 : (struct mirror_inode){.ino = event->ino};
    if (step.kind == MIRROR_UPDATE || (step.kind == MIRROR_LINK && !event->kept))
        describe_inode(stepping, event, &step);
    *ARENA_PUSH(stepping->reading->arena, stepping->page->steps) = step;
}

static int find_epoch(const struct reading *reading, const char *round, uint64_t *epoch)
{
    struct snapshot_row row = {0};
    int code = mirrors_find_base(reading->txn, reading->directory.attr.ino, round, reading->arena,
                                 &row, reading->error);
    *epoch = row.epoch;
    return code;
}

static int read_steps(struct reading *reading, const void *request_in, void *reply)
{
    const struct steps_request *request = request_in;
    struct stepping stepping = {
        reading, reply, .room = {MIRROR_PAGE_RANGES, MAX(request->bytes, PAGE_BYTES_LEAST)}};
    struct diff_order order = {request->ino, .actor = &(struct actor){0}, .from = request->from};
    int code = check_root(reading);
    if (code == 0 && request->old[0] != '\0')
        code = find_epoch(reading, request->old, &order.old);
    if (code == 0)
        code = find_epoch(reading, request->new, &order.new);
    if (code == 0)
        code = diff_begin(&stepping.diff, reading->txn, &order, reading->arena, reading->error);
    if (code != 0)
        return code;
    struct diff_event event;
    while (stepping.page->steps_count < MIRROR_PAGE_STEPS && stepping.text < PAGE_TEXT &&
           diff_next(&stepping.diff, &event))
        add_step(&stepping, &event);
    stepping.page->next = diff_end(&stepping.diff);
    return 0;
}

int api_mirror_steps(struct http_exchange *exchange, const void *request_in, void *reply)
{
    const struct steps_request *request = request_in;
    const struct reading_order order = {request->ino, &request->actor, .read = read_steps};
    return command_read(exchange, &order, request, reply);
}
