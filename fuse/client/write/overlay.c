#include "fuse/client/write/overlay.h"

#include "fuse/client/meta/node.h"
#include "fuse/client/write/internal.h"

bool file_has_buffers(const struct writer *writer, const struct node *node)
{
    const struct write_file *file = file_of(writer, node);
    return file && file->buffers.head;
}

bool file_has_appends(const struct writer *writer, const struct node *node)
{
    const struct write_file *file = file_of(writer, node);
    for (GList *link = file ? file->buffers.tail : NULL; link; link = link->prev)
        if (((struct write_buffer *)link->data)->append)
            return true;
    return false;
}

/* A synced write could hide a later one:
 *   1. The master commits or replays it, and the tail ends. We have yet to hear of that.
 *   2. Another mount overwrites it, and a view brings us those bytes.
 *   3. The buffer is laid on top of them. */
bool file_is_overtaken(struct writer *writer, const struct node *node)
{
    const struct write_file *file = file_of(writer, node);
    if (!file || !file->buffers.head || !buffer_is_durable(file->buffers.head->data))
        return false;
    const struct tail *tail = tails_find(writer, node->ino);
    return file_awaits_replay(file) || !tail ||
           (writer->tails.busy && node->attr.data_version != tail->data_version);
}

static void overlay_attr(const struct write_file *file, struct attr *attr)
{
    for (GList *link = file->buffers.head; link; link = link->next) {
        const struct write_buffer *buffer = link->data;
        attr->size = MAX(attr->size, buffer->end);
        uint64_t length = buffer->append ? buffer->length : MIN(buffer->length, buffer->end);
        uint64_t allocated = MIN(attr->allocated + length, attr->size);
        attr->preallocated -= MIN(allocated - attr->allocated, attr->preallocated);
        attr->allocated = allocated;
        if (buffer->behind)
            continue; /* the node shows its times already, or those of a later change */
        attr->mtime = buffer->mtime;
        if (clock_compare(buffer->mtime, attr->ctime) > 0)
            attr->ctime = buffer->mtime;
    }
}

uint64_t file_size(const struct writer *writer, const struct node *node)
{
    const struct write_file *file = file_of(writer, node);
    uint64_t size = node->attr.size;
    for (GList *link = file ? file->buffers.head : NULL; link; link = link->next) {
        const struct write_buffer *buffer = link->data;
        size = buffer->append ? size + buffer->length : MAX(size, buffer->end);
    }
    return size;
}

int file_place_appends(struct writer *writer, const struct caller *caller, const struct node *node)
{
    if (file_has_appends(writer, node))
        buffers_leave_behind(writer, file_of(writer, node));
    return file_has_appends(writer, node) || file_is_overtaken(writer, node)
               ? file_commit(writer, caller, file_of(writer, node))
               : 0;
}

void file_describe(struct writer *writer, const struct node *node, uint64_t parent,
                   struct client_stat *stat)
{
    node_describe(writer->meta, node, parent, stat);
    atimes_overlay(writer, &stat->attr);
    if (!file_has_buffers(writer, node))
        return;
    overlay_attr(file_of(writer, node), &stat->attr);
    stat->attr_ms = 0;
}

void file_overlay_bytes(const struct write_file *file, uint64_t offset, uint64_t end,
                        overlay_function take, void *context)
{
    for (GList *link = file->buffers.head; link; link = link->next) {
        const struct write_buffer *buffer = link->data;
        struct file_range range = {offset, MIN(end, buffer->end)}; /* empty for appends */
        for (struct extent run;
             range.from < range.to && extent_map_next(&buffer->runs, &range, &run);)
            take(context, run.offset, buffer->data + run.chunk_offset, run.length);
    }
}
