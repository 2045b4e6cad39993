#include <string.h>
#include <unistd.h>

#include "fuse/client/state.h"

enum {
    IN_QUEUE_MS = 500, /* how long a read may have taken to get from the kernel to us */
    CALM_MS = 250,     /* how long its reader may take to act on the answer */
    TICK_MS = 25,
    MOST_STEP_MS = 2 * TICK_MS, /* of a longer gap between readings, the rest was a stall */
};

uint64_t shrink_now(struct client *client)
{
    struct shrink_clock *own = &client->shrink_clock;
    uint64_t real_ms = clock_ms();
    own->now_ms += MIN(real_ms - own->read_ms, (uint64_t)MOST_STEP_MS);
    own->read_ms = real_ms;
    return own->now_ms;
}

void shrink_tick(struct client *client)
{
    if (shrink_now(client) < client->shrink_clock.needed_until_ms)
        jobs_tick_at(client, client->shrink_clock.read_ms + TICK_MS);
}

/* The time now, from which a wait will be measured. */
static uint64_t mark_time(struct client *client)
{
    uint64_t now = shrink_now(client);
    client->shrink_clock.needed_until_ms = now + MAX(IN_QUEUE_MS, CALM_MS);
    shrink_tick(client);
    return now;
}

static struct shrink *find(struct client *client, uint64_t ino)
{
    struct shown *shown = shown_find(client, ino);
    return shown ? &shown->shrink : NULL;
}

void shrink_note_size(struct client *client, uint64_t ino, uint64_t size)
{
    struct shrink *shrink = find(client, ino);
    if (shrink)
        shrink->size_above = MAX(shrink->size_above, size);
}

void shrink_note_call(struct client *client, uint64_t ino)
{
    struct shrink *shrink = find(client, ino);
    if (shrink && !shrink->retrying)
        shrink->calm_until_ms = 0;
}

void shrink_note_open(struct client *client, struct handle *handle)
{
    const struct shrink *shrink = find(client, handle->file->node->ino);
    handle->drops_at_open = shrink ? shrink->drops : 0;
}

bool shrink_begin_drop(struct client *client, uint64_t ino)
{
    struct shrink *shrink = find(client, ino);
    const struct node *node = node_find(client, ino);
    if (!shrink || !node || !node->file || !node->file->cached_opens)
        return true;
    if (shrink_now(client) < shrink->calm_until_ms)
        return false;
    shrink->retrying = false;
    shrink->drops++;
    shrink->dropped_ms = mark_time(client);
    shrink->dropper = gettid();
    return true;
}

void shrink_end_drop(struct client *client, uint64_t ino)
{
    struct shrink *shrink = find(client, ino);
    if (shrink)
        shrink->drops++;
    if (!shrink || shrink->dropper != gettid())
        return;
    shrink->dropper = 0;
    if (shrink->dropped_ms)
        shrink->dropped_ms = mark_time(client);
}

static bool is_running(pid_t thread)
{
    g_autofree char *path = g_strdup_printf("/proc/self/task/%d/stat", thread);
    char *stat;
    if (!g_file_get_contents(path, &stat, NULL, NULL))
        return false;
    const char *name_end = strrchr(stat, ')');
    bool running = name_end && g_str_has_prefix(name_end, ") R");
    g_free(stat);
    return running;
}

/* A drop that has begun must come before the second try. It has once its thread is back, or sleeps
 * on the page of this very read. */
static void await_drop(struct client *client, uint64_t ino)
{
    const struct shrink *shrink;
    uint64_t until_ms = mark_time(client) + IN_QUEUE_MS;
    while ((shrink = find(client, ino)) && shrink->dropper && shrink_now(client) < until_ms &&
           is_running(shrink->dropper))
        client_pause(client, &(struct backoff){0}, 0, NULL);
}

bool shrink_allows_answer(struct client *client, const struct handle *handle, size_t wanted,
                          uint64_t end, uint64_t asked_ms)
{
    uint64_t ino = handle->file->node->ino;
    struct shrink *shrink = find(client, ino);
    if (!shrink || shrink->size_above <= end)
        return true;
    shrink->calm_until_ms = mark_time(client) + CALM_MS;
    /* Read-ahead comes several requests at a time, and a short answer to one crosses with the
     * others just as a drop does. The second try is of one page. */
    bool crossed = shrink->dropped_ms && asked_ms < shrink->dropped_ms + IN_QUEUE_MS &&
                   (shrink->dropper || shrink->drops != handle->drops_at_open);
    if (!crossed && wanted <= (size_t)getpagesize()) {
        struct growth *told = &shown_find(client, ino)->growth;
        told->size = MIN(told->size, end);
        shrink->size_above = end;
        return true;
    }
    shrink->dropped_ms = 0;
    shrink->retrying = true;
    await_drop(client, ino);
    shrink = find(client, ino);
    if (shrink)
        shrink->calm_until_ms = mark_time(client) + CALM_MS;
    return false;
}
