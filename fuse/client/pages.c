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

static bool is_in_use(const struct node *node)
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
    if (is_in_use(node))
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

void pages_catch_up(struct client *client, struct node *node)
{
    struct shown *shown = shown_find(client, node->ino);
    if (shown && (are_stale(shown, node) || shown->purges)) {
        shown->purges++;
        finish_purge(client, node->ino);
    }
}

static uint64_t size_of(const struct node *node)
{
    struct attr attr = node->attr;
    parcels_overlay_attr(node->file, &attr);
    return attr.size;
}

void pages_await_growth(struct client *client, struct node *node)
{
    if (!node->file || !node->file->growing)
        return;
    struct file *file = file_ref(node->file);
    while (file->growing)
        pthread_cond_wait(&file->progress, &client->mutex);
    file_unref(client, file);
}

static bool has_outgrown(struct client *client, const struct node *node, uint64_t size)
{
    const struct shown *shown = shown_find(client, node->ino);
    return shown && is_in_use(node) && size > shown->size;
}

void pages_grow(struct client *client, struct node *node, uint64_t size)
{
    pages_await_growth(client, node);
    bool needed = has_outgrown(client, node, size);
    pages_note_growth(client, node, size);
    if (!needed)
        return;
    struct file *file = file_ref(node->file);
    file->growing = true;
    pthread_mutex_unlock(&client->mutex);
    client->hooks.raise_size(client->hooks.context, node->ino, size);
    client_enter(client);
    file->growing = false;
    pthread_cond_broadcast(&file->progress);
    file_unref(client, file);
}

void pages_admit_growth(struct client *client, struct node *node)
{
    /* A page that is read from here on has the bytes up to this. */
    uint64_t size = is_in_use(node) ? size_of(node) : 0;
    struct shown *shown = shown_find(client, node->ino);
    if (has_outgrown(client, node, size) && (shown->has_pages || shown->purges)) {
        shown->purges++;
        finish_purge(client, node->ino);
    }
    pages_await_growth(client, node);
    if (is_in_use(node))
        pages_grow(client, node, MIN(size, size_of(node)));
}

void pages_note_growth(struct client *client, const struct node *node, uint64_t size)
{
    struct shown *shown = shown_find(client, node->ino);
    if (shown)
        shown->size = MAX(shown->size, size);
    shrink_note_size(client, node->ino, size);
}

uint64_t pages_tell_size(struct client *client, const struct node *node, uint64_t size)
{
    struct shown *shown = shown_find(client, node->ino);
    if (!shown)
        return size;
    if (is_in_use(node))
        size = MIN(size, shown->size);
    /* Appends that have no place yet are counted above, and not in `size`. */
    shown->size = parcels_have_appends(node) ? MAX(size, shown->size) : size;
    return size;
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
    if (!shown || !shown->has_pages || !is_in_use(node))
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
    if (!is_in_use(node) || atomic_load(&client->stopping))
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
