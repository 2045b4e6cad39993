#include "fuse/client/state.h"

/* A raise moves the size at once, and may then wait for a page that the truncation holds up. */
#define SETTLE_MS 500

static uint64_t size_of(const struct file *file)
{
    struct attr attr = file->node->attr;
    parcels_overlay_attr(file, &attr);
    return attr.size;
}

static bool is_news(struct client *client, const struct node *node, uint64_t size)
{
    const struct shown *shown = shown_find(client, node->ino);
    return shown && size > shown->growth.size;
}

static void await_raise(struct client *client, struct file *file)
{
    while (file->growing)
        pthread_cond_wait(&file->progress, &client->mutex);
}

/* `truncatable` if a truncation may have overtaken `size` by the time that it is our turn. */
static void raise_size(struct client *client, struct file *file, uint64_t size, bool truncatable)
{
    uint64_t ino = file->node->ino;
    for (;;) {
        await_raise(client, file);
        if (truncatable)
            size = MIN(size, size_of(file));
        if (!is_news(client, file->node, size))
            return;
        if (shrink_begin_drop(client, ino))
            break;
        client_pause(client, &(struct backoff){0}, 0, NULL);
    }
    growth_note(client, file->node, size);
    file->growing = true;
    pthread_mutex_unlock(&client->mutex);
    client->hooks.raise_size(client->hooks.context, ino, size);
    client_enter(client);
    shrink_end_drop(client, ino);
    file->growing = false;
    pthread_cond_broadcast(&file->progress);
}

void growth_admit(struct client *client, struct node *node)
{
    if (!pages_in_use(node))
        return;
    struct file *file = file_ref(node->file);
    uint64_t size = size_of(file); /* a page that is read from here on has the bytes up to it */
    if (is_news(client, node, size))
        pages_purge(client, node);
    raise_size(client, file, size, true);
    file_unref(client, file);
}

/* New permissions must reach the kernel, so then the answer brings the size too. */
void growth_admit_for_getattr(struct client *client, struct node *node)
{
    const struct shown *shown = shown_find(client, node->ino);
    if (!shown || !pages_in_use(node))
        return;
    const struct growth *told = &shown->growth;
    if (told->mode == node->attr.mode && told->uid == node->attr.uid && told->gid == node->attr.gid)
        growth_admit(client, node);
    else
        growth_note(client, node, size_of(node->file));
}

void growth_settle(struct client *client, struct node *node)
{
    if (!node->file)
        return;
    struct file *file = file_ref(node->file);
    uint64_t until_ms = clock_ms() + SETTLE_MS;
    while (file->growing && clock_wait_until(&file->progress, &client->mutex, until_ms))
        continue;
    file_unref(client, file);
}

void growth_after_write(struct client *client, struct node *node, uint64_t size)
{
    if (pages_in_use(node))
        raise_size(client, node->file, size, false);
    else
        growth_note(client, node, size);
}

void growth_note(struct client *client, const struct node *node, uint64_t size)
{
    struct shown *shown = shown_find(client, node->ino);
    if (shown)
        shown->growth.size = MAX(shown->growth.size, size);
    shrink_note_size(client, node->ino, size);
}

void growth_tell(struct client *client, const struct node *node, struct attr *attr)
{
    struct shown *shown = shown_find(client, node->ino);
    if (!shown)
        return;
    if (pages_in_use(node))
        attr->size = MIN(attr->size, shown->growth.size);
    /* Appends that have no place yet are counted above, and not in the attributes. */
    uint64_t size = parcels_have_appends(node) ? MAX(attr->size, shown->growth.size) : attr->size;
    shown->growth = (struct growth){size, attr->mode, attr->uid, attr->gid};
    shrink_note_size(client, node->ino, attr->size);
}
