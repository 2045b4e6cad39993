/* /v1/watch: the changes below a directory, out of the operation log. */
#include <string.h>
#include <sys/stat.h>

#include "common/env/clock.h"
#include "common/wire/inode_numbers.h"
#include "master/api/commands/command.h"
#include "master/store/cluster_time.h"
#include "master/store/inodes.h"

enum {
    PAGE_EVENTS = 2048,
    PAGE_RECORDS = 16384,
    WAIT_MS_MAX = 10000,
    /* The log keeps its notes for a watcher that has been away for up to half of this. */
    WATCHED_SECONDS = 600,
};

struct watching {
    struct txn *txn;
    struct arena *arena;
    const struct watch_request *request;
    const struct warrant *warrant;
    struct actor actor; /* as the warrant maps it */
    struct watch_page *page;
};

/* Whether the actor could list its way from the watched directory, at `top`, to the name. The
 * directory may have been outside the warrant's subtree at the time. */
static bool may_see(const struct watching *watching, const struct noted_name *name, size_t top)
{
    const struct actor *actor = &watching->actor;
    if (!reach_lineage(watching->txn, watching->warrant, name->inodes, top + 1, name->owner))
        return false;
    if (access_is_admin(watching->txn, actor))
        return true;
    for (size_t i = top; i + 1 < name->inodes_count; i++) {
        SCOPED_ARENA(arena);
        struct inode_row directory;
        if (inodes_peek(watching->txn, name->inodes[i], &arena, &directory)
                ? !access_allows(watching->txn, actor, &directory.attr, R_OK | X_OK)
                : name->owner != actor->uid)
            return false;
    }
    return true;
}

/* The path from the watched directory, or NULL if the name is none of the watcher's business. */
static const char *relative_path(const struct watching *watching, const struct noted_name *name)
{
    const char *path = name ? name->path : NULL;
    for (size_t depth = 0; path && depth < name->inodes_count; depth++) {
        path = strchr(path, '/');
        path = path ? path + 1 : NULL;
        if (name->inodes[depth] == watching->request->ino && may_see(watching, name, depth))
            return arena_text(watching->arena, path && *path != '\0' ? path : ".");
    }
    return NULL;
}

/* A rename across the edge of the tree shows as a creation or a deletion. */
static void take_note(const struct watching *watching, uint64_t position, struct timespec time,
                      const struct change_note *note)
{
    struct watch_event event = {position,
                                time,
                                arena_text(watching->arena, note->kind),
                                relative_path(watching, &note->name),
                                relative_path(watching, note->to),
                                note->directory};
    if (note->to && !event.to)
        event.kind = "delete";
    if (event.to && !event.path)
        event = (struct watch_event){position, time, "create", event.to, NULL, note->directory};
    if (event.path)
        *ARENA_PUSH(watching->arena, watching->page->events) = event;
}

static void read_log(const struct watching *watching)
{
    struct watch_page *page = watching->page;
    struct scan scan;
    scan_start(&scan, watching->txn, TABLE_LOG, KEY(page->position + 1), 0);
    for (size_t records = 0;
         records < PAGE_RECORDS && page->events_count < PAGE_EVENTS && scan_next(&scan);
         records++) {
        SCOPED_ARENA(arena);
        struct log_record record;
        scan_row(&scan, &arena, &record);
        page->position = key_number(&scan.key, 0);
        for (size_t i = 0; i < record.notes_count; i++)
            take_note(watching, page->position, record.time, &record.notes[i]);
    }
}

static int check_directory(const struct watching *watching, bool *gone, struct error *error)
{
    const struct watch_request *request = watching->request;
    struct inode_row directory;
    if (!ino_is_live(request->ino))
        return error_set(error, -EROFS, "nothing changes inside a snapshot");
    int code = reach_check(watching->txn, watching->warrant, request->ino, error);
    if (code == 0)
        code = access_directory(watching->txn, &watching->actor, request->ino, R_OK | X_OK,
                                watching->arena, &directory, error);
    *gone = request->from != 0 && (code == -ENOENT || code == -ESTALE);
    return *gone ? 0 : code;
}

/* Reads on from the page's position. `*lapsing` says that the log must first be told to go on
 * taking notes. */
static int look(struct http_exchange *exchange, const struct watch_request *request,
                struct watch_page *page, bool *lapsing)
{
    const struct api *api = exchange->context;
    struct watching watching = {.arena = exchange->arena, .request = request, .page = page};
    watching.warrant = warrant_of(exchange->principal, exchange->arena);
    watching.actor = warrant_actor(watching.warrant, &request->actor, exchange->arena);
    int code = store_begin_read(api->store, &watching.txn, exchange->error);
    if (code < 0)
        return code;
    const struct store_header *header = store_header(watching.txn);
    bool gone = false;
    code = check_directory(&watching, &gone, exchange->error);
    *lapsing = header->watched_until < cluster_time_now(watching.txn) / 1000 + WATCHED_SECONDS / 2;
    if (code == 0 && !*lapsing) {
        uint64_t earliest = MAX(header->log_first - 1, header->watched_from);
        if (page->position == 0)
            page->position = header->position;
        page->missed = page->position < earliest || page->position > header->position;
        page->position = CLAMP(page->position, earliest, header->position);
        read_log(&watching);
        page->gone = gone && page->position == header->position;
    }
    int failure = store_end(watching.txn, exchange->error);
    return failure < 0 ? failure : code;
}

/* A watcher between its looks at the log. */
struct watcher {
    struct waiter waiter; /* first, so that it leads back here */
    struct journal *journal;
    uint64_t position;
    uint64_t until_ms, looked_ms;
};

static bool has_news(struct waiter *waiter)
{
    const struct watcher *watcher = (struct watcher *)waiter;
    return journal_position(watcher->journal) > watcher->position;
}

static void release_watcher(struct http_exchange *exchange)
{
    waiting_leave(((const struct api *)exchange->context)->waiting, exchange->state);
}

int api_watch(struct http_exchange *exchange, const void *request_in, void *reply)
{
    enum {
        GATHER_MS = 10 /* so that a busy cluster does not wake a watcher for each commit */
    };
    const struct api *api = exchange->context;
    const struct watch_request *request = request_in;
    struct watch_page *page = reply;
    const struct op renew = {.watch = &(struct op_watch){WATCHED_SECONDS}};
    struct watcher *watcher = exchange->state;
    if (!watcher) {
        watcher = exchange->state = ARENA_NEW(exchange->arena, struct watcher, 1);
        *watcher = (struct watcher){
            .waiter.may_go_on = has_news,
            .journal = api->journal,
            .position = request->from,
            .until_ms = clock_ms() + (request->from != 0 ? MIN(request->wait_ms, WAIT_MS_MAX) : 0)};
        exchange->release = release_watcher;
    }
    waiting_leave(api->waiting, &watcher->waiter);
    if (watcher->looked_ms != 0 && clock_ms() < watcher->looked_ms + GATHER_MS)
        return http_exchange_park(exchange, watcher->looked_ms + GATHER_MS);
    page->position = watcher->position;
    for (bool lapsing = true; lapsing;) {
        int code = look(exchange, request, page, &lapsing);
        if (code == 0 && lapsing)
            code = committer_apply(api->committer, &renew, exchange->arena, NULL, exchange->error);
        if (code < 0 || page->events_count > 0 || page->missed || page->gone)
            return code;
    }
    watcher->position = page->position;
    watcher->looked_ms = clock_ms();
    return watcher->looked_ms < watcher->until_ms
               ? waiting_park(api->waiting, &watcher->waiter, exchange, watcher->until_ms)
               : 0;
}
