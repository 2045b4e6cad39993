#include "fuse/client/state.h"

#define NO_VERSION UINT64_MAX

void pages_expect(struct client *client, const struct node *node)
{
    struct shown *shown = shown_find(client, node->ino);
    if (shown && !shown->has_pages) {
        shown->has_pages = true;
        shown->pages_version = node->attr.data_version;
    }
}

void pages_follow_own_change(struct client *client, const struct node *node)
{
    struct shown *shown = shown_find(client, node->ino);
    if (shown && shown->pages_version == node->attr.data_version)
        shown->pages_version++;
}

void pages_spoil(struct client *client, struct node *node)
{
    struct shown *shown = shown_find(client, node->ino);
    if (shown)
        shown->pages_version = NO_VERSION;
    pages_watch(client, node);
}

bool pages_in_use(const struct node *node)
{
    return node->file && node->file->cached_opens;
}

static void drop_pages(struct client *client, uint64_t ino, uint64_t offset, uint64_t length)
{
    while (!shrink_begin_drop(client, ino))
        client_pause(client, &(struct backoff){0}, 0, NULL);
    pthread_mutex_unlock(&client->mutex);
    client->hooks.drop_pages(client->hooks.context, ino, offset, length);
    client_enter(client);
    shrink_end_drop(client, ino);
}

void pages_bypassed(struct client *client, struct node *node, uint64_t offset, uint64_t length)
{
    struct shown *shown = shown_find(client, node->ino);
    if (!shown || (!shown->has_pages && !shown->purges))
        return;
    if (pages_in_use(node))
        drop_pages(client, node->ino, offset, length);
    else
        shown->pages_version = NO_VERSION;
}

/* A read that is under way keeps its pages locked, so the purge waits for it and takes them too. A
 * later one sets `has_pages` again. */
static void finish_purge(struct client *client, uint64_t ino)
{
    struct shown *shown = shown_find(client, ino);
    if (shown)
        shown->has_pages = false;
    drop_pages(client, ino, 0, 0);
    shown = shown_find(client, ino);
    if (shown && shown->purges)
        shown->purges--;
}

static bool are_stale(const struct shown *shown, const struct node *node)
{
    return shown->has_pages && shown->pages_version != node->attr.data_version;
}

void pages_purge(struct client *client, struct node *node)
{
    struct shown *shown = shown_find(client, node->ino);
    if (shown && (shown->has_pages || shown->purges)) {
        shown->purges++;
        finish_purge(client, node->ino);
    }
}

void pages_catch_up(struct client *client, struct node *node)
{
    const struct shown *shown = shown_find(client, node->ino);
    if (shown && (are_stale(shown, node) || shown->purges))
        pages_purge(client, node);
}

static void purge_job(struct client *client, void *argument)
{
    struct node *node = argument;
    finish_purge(client, node->ino);
    node_unpin(client, node);
    recalls_tick(client);
}

bool pages_purge_soon(struct client *client, struct node *node)
{
    struct shown *shown = shown_find(client, node->ino);
    if (!shown || !shown->has_pages || !pages_in_use(node))
        return false;
    shown->purges++;
    jobs_run(client, JOB_NOTIFY, purge_job, node_pin(client, node->ino));
    return true;
}

void pages_purge_all_soon(struct client *client)
{
    GHashTableIter iterator;
    void *node;
    g_hash_table_iter_init(&iterator, client->nodes.table);
    while (g_hash_table_iter_next(&iterator, NULL, &node))
        pages_purge_soon(client, node);
}

static bool needs_watching(struct client *client, const struct node *node)
{
    if (!pages_in_use(node) || atomic_load(&client->stopping))
        return false;
    const struct shown *shown = shown_find(client, node->ino);
    return shown && shown->has_pages && (!(node->lease & LEASE_READ) || are_stale(shown, node));
}

static void watch_job(struct client *client, void *argument)
{
    struct file *file = argument;
    struct node *node = file->node;
    struct backoff backoff = {0};
    int code = 0;
    for (int round = 0; code == 0 && needs_watching(client, node); round++) {
        SCOPED_ARENA(arena);
        struct view_query query = {
            .route = route_getattr(), .request = {.ino = node->ino, .wait = true}, .arena = &arena};
        if (round)
            client_pause(client, &backoff, 0, &client->background);
        if (!(node->lease & LEASE_READ))
            code = behind_await(client, &client->background, node->queued_until);
        if (code == 0 && !(node->lease & LEASE_READ))
            code = view_fetch(client, &client->background, &query);
        const struct shown *shown = shown_find(client, node->ino);
        if (shown && (code < 0 || are_stale(shown, node))) {
            pages_spoil(client, node);
            pages_catch_up(client, node);
            backoff.tries = 0;
        }
    }
    file->watched = false;
    file_unref(client, file);
}

void pages_watch(struct client *client, struct node *node)
{
    if (!needs_watching(client, node) || node->file->watched)
        return;
    node->file->watched = true;
    jobs_run(client, JOB_REFRESH, watch_job, file_ref(node->file));
}
