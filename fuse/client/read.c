/* `read`: from the extents, with uncommitted writes on top, to the bytes; and read-ahead. */
#include <inttypes.h>
#include <string.h>

#include "common/wire/slice.h"
#include "fuse/client/state.h"

enum {
    SMALL_FILE = 256 << 10,
    MOST_PARTS = 16,       /* past that, the answer is gathered in one buffer */
    DAMAGED_TRIES = 4,     /* the master may know of other copies by now */
    RUN_SLACK = 8 << 20,   /* the kernel's own read-ahead arrives out of order */
    RUN_START = 128 << 10, /* a run this long starts ours */
    MOST_AHEAD = 16 << 20,
};

/* In a plan: bytes that are in the buffer already. No chunk has this id. */
#define BUFFERED UINT64_MAX

struct answer {
    struct file *file;
    uint64_t offset;
    size_t length;
    uint8_t *buffer; /* for what is not left in a piece; indexed from `offset` */
    struct extent_map plan;
    struct client_stat stat; /* at the instant of the plan */
    struct iovec parts[MOST_PARTS];
    struct piece *pieces[MOST_PARTS]; /* NULL for a part in the buffer */
    int count;
};

static uint8_t *buffer_at(struct answer *answer, uint64_t offset)
{
    if (!answer->buffer)
        answer->buffer = g_malloc(answer->length);
    return answer->buffer + (offset - answer->offset);
}

static void clear_answer(struct client *client, struct answer *answer)
{
    for (int i = 0; i < answer->count; i++)
        if (answer->pieces[i])
            piece_put(client, answer->pieces[i], answer->parts[i].iov_len);
    answer->count = 0;
    extent_map_clear(&answer->plan);
    g_clear_pointer(&answer->buffer, g_free);
}

static void plan_uncommitted(const struct file *file, struct answer *answer)
{
    uint64_t end = answer->offset + answer->length;
    for (GList *link = file->parcels.head; link; link = link->next) {
        const struct parcel *parcel = link->data;
        for (guint i = 0; !parcel->append && i < parcel->runs->len; i++) {
            const struct run *run = &g_array_index(parcel->runs, struct run, i);
            uint64_t from = MAX(run->offset, answer->offset);
            uint64_t to = MIN(run->offset + run->length, end);
            if (from >= to)
                continue;
            memcpy(buffer_at(answer, from), parcel->data + run->at + (from - run->offset),
                   to - from);
            extent_map_put(&answer->plan, &(struct extent){from, to - from, BUFFERED, from});
        }
    }
}

/* The plan is of one instant: it starts over whenever it had to ask the master. */
static int plan(struct client *client, const struct caller *caller, struct file *file,
                const struct read_request *request, struct answer *answer)
{
    struct node *node = file->node;
    for (;;) {
        node_describe(client, node, 0, &answer->stat);
        uint64_t at = request->offset;
        uint64_t end = MAX(at, MIN(at + request->length, answer->stat.attr.size));
        answer->length = end - at;
        extent_map_clear(&answer->plan);
        for (struct extent extent; at < end && extent_map_find(&node->extents, at, &extent);
             at += extent.length) {
            extent.length = MIN(extent.length, end - at);
            extent_map_put(&answer->plan, &extent);
        }
        if (at == end)
            break;
        int code = view_map(client, caller, node, at);
        if (code < 0)
            return code;
    }
    plan_uncommitted(file, answer);
    return 0;
}

static void add_buffered(struct answer *answer, uint64_t offset, size_t length)
{
    if (answer->count && !answer->pieces[answer->count - 1]) {
        answer->parts[answer->count - 1].iov_len += length;
        return;
    }
    answer->pieces[answer->count] = NULL;
    answer->parts[answer->count++] = (struct iovec){buffer_at(answer, offset), length};
}

static int gather_extent(struct client *client, const struct caller *caller, struct extent extent,
                         enum piece_use use, struct answer *answer)
{
    while (extent.length) {
        struct piece *piece;
        int code = grants_get_piece(client, caller, answer->file, &extent, use, &piece);
        if (code < 0)
            return code;
        size_t skipped = extent.chunk_offset - (uint64_t)piece->range.first * SLICE_PAYLOAD;
        size_t length = MIN(extent.length, piece_end(piece) - extent.chunk_offset);
        if (answer->count < MOST_PARTS - 1) {
            answer->pieces[answer->count] = piece;
            answer->parts[answer->count++] = (struct iovec){piece->payload + skipped, length};
        } else {
            memcpy(buffer_at(answer, extent.offset), piece->payload + skipped, length);
            add_buffered(answer, extent.offset, length);
            piece_put(client, piece, length);
        }
        extent.offset += length;
        extent.chunk_offset += length;
        extent.length -= length;
    }
    return 0;
}

static bool is_in_chunk(const struct extent *extent)
{
    return extent->chunk && extent->chunk != BUFFERED;
}

static int gather(struct client *client, const struct caller *caller, enum piece_use use,
                  struct answer *answer)
{
    const struct extent_map *plan = &answer->plan;
    for (uint32_t i = 1; use != PIECE_USE_SMALL_FILE && i < plan->count; i++)
        if (is_in_chunk(&plan->extents[i]))
            pieces_prefetch(client, grants_slices_of(client, answer->file, &plan->extents[i]),
                            false);
    for (uint32_t i = 0; i < plan->count; i++) {
        const struct extent *extent = &plan->extents[i];
        if (is_in_chunk(extent)) {
            int code = gather_extent(client, caller, *extent, use, answer);
            if (code < 0)
                return code;
            continue;
        }
        if (!extent->chunk)
            memset(buffer_at(answer, extent->offset), 0, extent->length);
        add_buffered(answer, extent->offset, extent->length);
    }
    return 0;
}

/* Stays as far ahead as the run has lasted, so a short one wastes little. */
static void read_ahead(struct client *client, struct handle *handle,
                       const struct read_request *request)
{
    uint64_t end = request->offset + request->length;
    uint64_t slack = MIN(handle->run_bytes, (uint64_t)RUN_SLACK);
    if (request->offset + slack < handle->read_end || request->offset > handle->read_end + slack)
        handle->run_bytes = handle->read_end = handle->fetched_end = 0;
    handle->run_bytes += request->length;
    handle->read_end = MAX(handle->read_end, end);
    if (handle->run_bytes <= MAX(request->length, (size_t)RUN_START))
        return;

    const struct node *node = handle->file->node;
    uint64_t ahead = MIN(2 * handle->run_bytes, MIN(client->settings.read_cache / 4, MOST_AHEAD));
    uint64_t at = MAX(handle->fetched_end, handle->read_end);
    uint64_t limit = MIN(handle->read_end + ahead, node->attr.size);
    for (struct extent extent; at < limit && extent_map_find(&node->extents, at, &extent);
         at += extent.length) {
        uint64_t step = (uint64_t)copies_fetch_slices(client, extent.chunk) * SLICE_PAYLOAD;
        extent.length = MIN(extent.length, MIN(ahead - extent.chunk_offset % SLICE_PAYLOAD,
                                               step - extent.chunk_offset % step));
        if (extent.chunk)
            pieces_prefetch(client, grants_slices_of(client, handle->file, &extent), true);
    }
    handle->fetched_end = at;
}

static int prepare(struct client *client, const struct caller *caller, struct handle *handle)
{
    struct node *node = handle->file->node;
    int code = parcels_have_appends(node) ? parcels_commit(client, caller, handle->file) : 0;
    if (code == 0)
        code = view_refresh(client, caller, node);
    return code == 0 && handle_error(handle) < 0 ? -EIO : code;
}

/* Compaction moves bytes without a recall, so cached extents may lead to a chunk that has gone. */
static int forget_extents(struct client *client, const struct caller *caller, struct node *node)
{
    int code = 0;
    while (code == 0 && behind_has(client, node))
        code = behind_await(client, caller, node->queued_until);
    if (code == 0)
        extent_map_clear(&node->extents);
    return code;
}

static enum piece_use use_for(const struct node *node, const struct read_request *request)
{
    if (node->attr.size <= SMALL_FILE)
        return PIECE_USE_SMALL_FILE;
    return request->once ? PIECE_USE_ONCE : PIECE_USE_AGAIN;
}

static int read_locked(struct client *client, const struct caller *caller, struct handle *handle,
                       const struct read_request *request, struct answer *answer)
{
    struct node *node = handle->file->node;
    struct backoff backoff = {0};
    for (int definite = 0;;) {
        int code = prepare(client, caller, handle);
        if (code == 0)
            code = plan(client, caller, handle->file, request, answer);
        if (code == 0 && !backoff.tries)
            read_ahead(client, handle, request);
        if (code == 0)
            code = gather(client, caller, use_for(node, request), answer);
        while (code == -E_GRANT_EXPIRED) { /* asking for one has brought other extents */
            clear_answer(client, answer);
            code = plan(client, caller, handle->file, request, answer);
            if (code == 0)
                code = gather(client, caller, use_for(node, request), answer);
        }
        if (code != -E_SEALED && code != -E_DAMAGED && code != -E_UNREACHABLE)
            return code;
        clear_answer(client, answer);
        if (code != -E_UNREACHABLE && ++definite == DAMAGED_TRIES) {
            log_error("inode %" PRIu64 " has no intact copy of the bytes at %" PRIu64, node->ino,
                      request->offset);
            return -EIO;
        }
        code = client_pause(client, &backoff, 0, caller);
        if (code == 0)
            code = forget_extents(client, caller, node);
        if (code < 0)
            return code;
    }
}

int client_read(struct client *client, const struct caller *caller, struct handle *handle,
                const struct read_request *request)
{
    struct answer answer = {.file = handle->file, .offset = request->offset};
    client_enter(client);
    /* Once the answer is delivered, the handle may be released. */
    struct file *file = file_ref(handle->file);
    int code = read_locked(client, caller, handle, request, &answer);
    if (code == 0) {
        pthread_mutex_unlock(&client->mutex);
        request->deliver(request->context, &(struct read_result){answer.parts, answer.count,
                                                                 answer.length, answer.stat});
        client_enter(client);
    }
    clear_answer(client, &answer);
    file_unref(client, file);
    return client_leave(client, code);
}

void client_keep_extents(struct client *client, const struct caller *caller, uint64_t ino,
                         uint64_t offset)
{
    client_enter(client);
    struct node *node = node_pin(client, ino);
    struct extent extent;
    while (offset < node->attr.size && (extent_map_find(&node->extents, offset, &extent) ||
                                        extent_map_find(&node->former, offset, &extent)))
        offset += extent.length;
    if (offset < node->attr.size)
        view_map(client, caller, node, offset);
    node_unpin(client, node);
    client_leave(client, 0);
}

int client_read_former(struct client *client, const struct caller *caller, struct handle *handle,
                       uint64_t offset, size_t length, uint8_t *bytes)
{
    struct answer answer = {.file = handle->file, .offset = offset, .length = length};
    const struct extent_map *former = &handle->file->node->former;
    uint64_t at = offset, end = offset + length;
    client_enter(client);
    for (struct extent extent; at < end && extent_map_find(former, at, &extent);
         at += extent.length) {
        extent.length = MIN(extent.length, end - at);
        extent_map_put(&answer.plan, &extent);
    }
    int code = at < end ? -ENODATA : gather(client, caller, PIECE_USE_AGAIN, &answer);
    for (int i = 0; code == 0 && i < answer.count; i++)
        bytes = mempcpy(bytes, answer.parts[i].iov_base, answer.parts[i].iov_len);
    clear_answer(client, &answer);
    return client_leave(client, code);
}
