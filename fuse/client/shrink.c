#include <unistd.h>

#include "fuse/client/state.h"

enum {
    QUIET_MS = 50,
    QUEUED_MS = 1000, /* how long a request may take from the kernel to us */
};

bool shrink_may_notify(struct client *client, uint64_t ino)
{
    struct shown *shown = shown_find(client, ino);
    uint64_t now = clock_ms();
    if (shown && now < shown->shrink.quiet_until_ms)
        return false;
    if (shown)
        shown->shrink.notified_ms = now;
    return true;
}

void shrink_await_notify(struct client *client, uint64_t ino)
{
    while (!shrink_may_notify(client, ino)) {
        uint64_t until_ms = shown_find(client, ino)->shrink.quiet_until_ms;
        pthread_mutex_unlock(&client->mutex);
        g_usleep((until_ms - MIN(until_ms, clock_ms())) * 1000);
        client_enter(client);
    }
}

void shrink_note_size(struct client *client, uint64_t ino, uint64_t size)
{
    struct shown *shown = shown_find(client, ino);
    if (shown)
        shown->shrink.size_above = size;
}

void shrink_note_write(struct client *client, uint64_t ino, uint64_t end)
{
    struct shown *shown = shown_find(client, ino);
    if (!shown)
        return;
    shown->shrink.size_above = MAX(shown->shrink.size_above, end);
    shown->shrink.written = true;
}

bool shrink_refuses(struct client *client, struct handle *handle,
                    const struct read_request *request, size_t length, uint64_t began_ms)
{
    struct shown *shown = shown_find(client, handle->file->node->ino);
    uint64_t end = request->offset + length, now = clock_ms();
    if (handle->mode.uncached || length == request->length || !shown ||
        shown->shrink.size_above <= end)
        return false;
    struct shrink *shrink = &shown->shrink;
    shrink->quiet_until_ms = now + QUIET_MS;
    /* To refuse anything but read-ahead would fail the program's call. */
    bool may_be_last_try = request->length <= (size_t)getpagesize() &&
                           (shrink->written || began_ms < handle->refused_ms + QUEUED_MS);
    if (began_ms < shrink->notified_ms + QUEUED_MS && !may_be_last_try) {
        handle->refused_ms = now;
        return true;
    }
    shrink->size_above = end;
    return false;
}
