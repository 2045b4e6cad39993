/* `read`: from the extents, with uncommitted writes on top, to the bytes; and read-ahead. */
#include <inttypes.h>
#include <string.h>

#include "fuse/client/chunks/copies.h"
#include "fuse/client/chunks/piece.h"
#include "fuse/client/core/core.h"
#include "fuse/client/meta/pending.h"
#include "fuse/client/meta/view.h"
#include "fuse/client/read/grants.h"
#include "fuse/client/read/internal.h"
#include "fuse/client/read/scatter.h"
#include "fuse/client/write/file.h"
#include "fuse/client/write/overlay.h"

enum {
    SMALL_EXTENT = 32 << 10, /* is fetched with its neighbours in the chunk */
    TINY_EXTENT = 2 << 10,   /* leaves most of its slice to others, so that stays in the cache */
    MOST_PARTS = 16,         /* past that, the answer is gathered in one buffer */
    DAMAGED_TRIES = 4,       /* the master may know of other copies by now */
    RUN_SLACK = 8 << 20,     /* the kernel's own read-ahead arrives out of order */
    RUN_START = 128 << 10,   /* a run this long starts ours */
    MOST_AHEAD = 16 << 20,
    DISTANT_LEAD_MS = 1500, /* at the run's pace so far; it outlasts the slowest connection */
    DISTANT_GROWTH = 8,     /* times the run so far */
};

/* In a plan: bytes that are in the buffer already. No chunk has this id. */
#define BUFFERED UINT64_MAX

struct answer {
    struct read_file *file;
    uint64_t offset;
    size_t length;
    uint8_t *buffer; /* for what is not left in a piece; indexed from `offset` */
    struct extent_map plan;
    struct client_stat stat; /* at the instant of the plan */
    struct iovec parts[MOST_PARTS];
    struct piece *pieces[MOST_PARTS]; /* NULL for a part in the buffer */
    int count;
    size_t admitted; /* bytes */
    uint64_t failed; /* the chunk that could not be read */
};

static uint8_t *buffer_at(struct answer *answer, uint64_t offset)
{
    if (!answer->buffer)
        answer->buffer = g_malloc(answer->length);
    return answer->buffer + (offset - answer->offset);
}

static void clear_answer(struct reader *reader, struct answer *answer)
{
    for (int i = 0; i < answer->count; i++)
        if (answer->pieces[i])
            piece_put(reader->chunks, answer->pieces[i], answer->parts[i].iov_len);
    answer->count = 0;
    extent_map_clear(&answer->plan);
    g_clear_pointer(&answer->buffer, g_free);
    admission_leave(&reader->admission, answer->admitted);
    answer->admitted = 0;
}

static void plan_uncommitted(void *context, uint64_t offset, const uint8_t *bytes, size_t length)
{
    struct answer *answer = context;
    memcpy(buffer_at(answer, offset), bytes, length);
    extent_map_put(&answer->plan,
                   &(struct extent){offset, length, BUFFERED, offset - answer->offset});
}

static struct file_range range_of(const struct answer *answer)
{
    return (struct file_range){answer->offset, answer->offset + answer->length};
}

/* False if the map lacks some of the answer's range. */
static bool plan_from(const struct extent_map *map, struct answer *answer)
{
    const struct file_range range = range_of(answer);
    struct extent extent;
    extent_map_clear(&answer->plan);
    for (uint64_t at = range.from; at < range.to; at += extent.length) {
        if (!extent_map_find(map, at, &extent))
            return false;
        extent.length = MIN(extent.length, range.to - at);
        extent_map_put(&answer->plan, &extent);
    }
    return true;
}

/* The plan is of one instant. */
static int plan(struct reader *reader, const struct caller *caller, struct read_file *file,
                const struct read_request *request, struct answer *answer)
{
    struct node *node = file->node;
    for (;;) {
        file_describe(reader->writer, node, 0, &answer->stat);
        uint64_t size = answer->stat.attr.size;
        answer->length = request->offset < size ? MIN(request->length, size - request->offset) : 0;
        if ((!node->mapping.lagging || !answer->length) && plan_from(&node->mapping.known, answer))
            break;
        int code = view_map(reader->meta, caller, node, range_of(answer));
        if (code < 0)
            return code;
    }
    file_overlay_bytes(file->writes, answer->offset, answer->offset + answer->length,
                       plan_uncommitted, answer);
    return 0;
}

/* A read that waits for the master takes no memory, and so holds up no other. */
static int plan_and_enter(struct reader *reader, const struct caller *caller,
                          struct read_file *file, const struct read_request *request,
                          struct answer *answer)
{
    int code = plan(reader, caller, file, request, answer);
    if (code == 0)
        code = admission_enter(&reader->admission, reader->core, caller, answer->length);
    answer->admitted = code == 0 ? answer->length : 0;
    return code;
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

static int gather_extent(struct reader *reader, const struct caller *caller, struct extent extent,
                         enum piece_use use, struct answer *answer)
{
    answer->failed = extent.chunk;
    if (use == PIECE_USE_ONCE && extent.length <= TINY_EXTENT)
        use = PIECE_USE_AGAIN;
    while (extent.length) {
        struct piece *piece;
        int code = grants_get_piece(reader, caller, answer->file, &extent, use, &piece);
        if (code < 0)
            return code;
        uint8_t *bytes = piece_bytes(piece, extent.chunk_offset);
        size_t length = MIN(extent.length, piece_end(piece) - extent.chunk_offset);
        if (answer->count < MOST_PARTS - 1) {
            answer->pieces[answer->count] = piece;
            answer->parts[answer->count++] = (struct iovec){bytes, length};
        } else {
            memcpy(buffer_at(answer, extent.offset), bytes, length);
            add_buffered(answer, extent.offset, length);
            piece_put(reader->chunks, piece, length);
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

static int gather_in_order(struct reader *reader, const struct caller *caller, enum piece_use use,
                           struct answer *answer)
{
    struct file_range range = range_of(answer);
    struct extent extent;
    while (use != PIECE_USE_SMALL_FILE && use != PIECE_USE_WARM && answer->plan.count > 1 &&
           extent_map_next(&answer->plan, &range, &extent))
        if (extent.offset > answer->offset && is_in_chunk(&extent))
            pieces_prefetch(reader->chunks, grants_slices_of(reader, answer->file, &extent), false);
    for (range = range_of(answer); extent_map_next(&answer->plan, &range, &extent);) {
        if (is_in_chunk(&extent)) {
            int code = gather_extent(reader, caller, extent, use, answer);
            if (code < 0)
                return code;
            continue;
        }
        if (!extent.chunk)
            memset(buffer_at(answer, extent.offset), 0, extent.length);
        add_buffered(answer, extent.offset, extent.length);
    }
    return 0;
}

static int gather_scattered(struct reader *reader, const struct caller *caller,
                            struct answer *answer)
{
    g_autoptr(GArray) extents = g_array_new(FALSE, FALSE, sizeof(struct extent));
    struct file_range range = range_of(answer);
    int code = 0;
    view_seek_moves(reader->meta, answer->file->node);
    add_buffered(answer, answer->offset, answer->length);
    for (struct extent extent; code == 0 && extent_map_next(&answer->plan, &range, &extent);) {
        if (is_in_chunk(&extent))
            g_array_append_val(extents, extent);
        else if (!extent.chunk)
            memset(buffer_at(answer, extent.offset), 0, extent.length);
        if (extents->len == SCATTER_EXTENTS_MAX || range.from == range.to) {
            code = scatter_read(reader, caller, answer->file, extents, answer->buffer,
                                answer->offset, &answer->failed);
            g_array_set_size(extents, 0);
        }
    }
    return code;
}

static int gather(struct reader *reader, const struct caller *caller, enum piece_use use,
                  struct answer *answer)
{
    return answer->plan.count < MOST_PARTS || use == PIECE_USE_WARM
               ? gather_in_order(reader, caller, use, answer)
               : gather_scattered(reader, caller, answer);
}

/* It follows the length of the run, so a short one wastes little. A long link takes more to fill.
 */
static uint64_t lead_of(struct reader *reader, const struct read_handle *handle, uint64_t offset)
{
    uint64_t cache = reader->core->settings.read_cache, usual = MIN(cache / 4, MOST_AHEAD);
    struct extent extent;
    if (!mapping_find(handle->file->node, offset, &extent) ||
        !copies_are_distant(reader->chunks, extent.chunk))
        return MIN(2 * handle->run_bytes, usual);
    uint64_t pace = handle->run_bytes / (clock_ms() - handle->run_began_ms + 1);
    return MIN(DISTANT_GROWTH * handle->run_bytes, CLAMP(pace * DISTANT_LEAD_MS, usual, cache / 2));
}

static void read_ahead(struct reader *reader, struct read_handle *handle,
                       const struct read_request *request)
{
    uint64_t end = request->offset + request->length;
    uint64_t slack = MIN(handle->run_bytes, (uint64_t)RUN_SLACK);
    if (request->offset + slack < handle->read_end || request->offset > handle->read_end + slack)
        handle->run_bytes = handle->read_end = handle->fetched_end = 0;
    if (handle->run_bytes == 0)
        handle->run_began_ms = clock_ms();
    handle->run_bytes += request->length;
    handle->read_end = MAX(handle->read_end, end);
    if (handle->run_bytes <= MAX(request->length, (size_t)RUN_START))
        return;

    const struct node *node = handle->file->node;
    uint64_t ahead = lead_of(reader, handle, request->offset);
    uint64_t at = MAX(handle->fetched_end, handle->read_end);
    uint64_t limit = MIN(handle->read_end + ahead, node->attr.size);
    g_autoptr(GArray) small = g_array_new(FALSE, FALSE, sizeof(struct extent));
    for (struct extent extent;
         at < limit && small->len < SCATTER_EXTENTS_MAX && mapping_find(node, at, &extent);
         at += extent.length) {
        if (extent.chunk && extent.length <= SMALL_EXTENT) {
            g_array_append_val(small, extent);
            continue;
        }
        struct geometry geometry = copies_geometry(reader->chunks, extent.chunk);
        uint64_t step = geometry_bytes(geometry, copies_fetch_slices(reader->chunks, extent.chunk));
        extent.length = MIN(extent.length, MIN(ahead - extent.chunk_offset % geometry.payload,
                                               step - extent.chunk_offset % step));
        if (extent.chunk)
            pieces_prefetch(reader->chunks, grants_slices_of(reader, handle->file, &extent), true);
    }
    if (small->len >= MOST_PARTS)
        view_seek_moves(reader->meta, handle->file->node);
    scatter_prefetch(reader, handle->file, small, ahead);
    handle->fetched_end = at;
}

static int prepare(struct reader *reader, const struct caller *caller, struct read_handle *handle)
{
    struct node *node = handle->file->node;
    struct write_file *file = write_handle_file(handle->writes);
    int code;
    do {
        code = file_await_locks(reader->writer, caller, file);
        if (code == 0)
            code = file_place_appends(reader->writer, caller, node);
        if (code == 0)
            code = view_refresh(reader->meta, caller, node);
    } while (code == 0 &&
             (file_has_locks_in_doubt(file) || file_is_overtaken(reader->writer, node)));
    return code == 0 && write_handle_error(handle->writes) < 0 ? -EIO : code;
}

/* The master moves bytes without a recall, so cached extents may lead to a chunk that has gone. */
static int doubt_extents(struct reader *reader, const struct caller *caller,
                         const struct answer *answer, bool gone)
{
    struct node *node = answer->file->node;
    int code = 0;
    while (code == 0 && pending_has(reader->meta, node))
        code = pending_await(reader->meta, caller, node->queued_until);
    if (code == 0)
        mapping_doubt(reader->meta, node, range_of(answer), gone ? answer->failed : 0);
    return code;
}

static enum piece_use use_for(const struct node *node, const struct read_request *request)
{
    if (request->warm)
        return PIECE_USE_WARM;
    if (node->attr.size <= SMALL_FILE)
        return PIECE_USE_SMALL_FILE;
    return request->once ? PIECE_USE_ONCE : PIECE_USE_AGAIN;
}

static int find_answer(struct reader *reader, const struct caller *caller,
                       struct read_handle *handle, const struct read_request *request,
                       struct answer *answer)
{
    struct node *node = handle->file->node;
    struct backoff backoff = {0};
    uint64_t troubled = 0; /* the chunk of the last failure */
    for (int definite = 0;;) {
        int code = prepare(reader, caller, handle);
        if (code == 0)
            code = plan_and_enter(reader, caller, handle->file, request, answer);
        if (code == 0 && !troubled && !request->warm)
            read_ahead(reader, handle, request);
        if (code == 0 && !troubled && request->offset == 0 && answer->length > 0 &&
            use_for(node, request) == PIECE_USE_SMALL_FILE)
            small_files_note_read(reader, node);
        if (code == 0)
            code = gather(reader, caller, use_for(node, request), answer);
        while (code == -E_GRANT_EXPIRED) { /* asking for one has brought other extents */
            clear_answer(reader, answer);
            code = plan_and_enter(reader, caller, handle->file, request, answer);
            if (code == 0)
                code = gather(reader, caller, use_for(node, request), answer);
        }
        if (code != -E_SEALED && code != -E_DAMAGED && code != -E_UNREACHABLE)
            return code;
        clear_answer(reader, answer);
        /* Bytes that have been moved are no sign of damage, however often that happens. */
        bool again = answer->failed == troubled, gone = code == -E_SEALED;
        troubled = answer->failed;
        definite = again ? definite : 0;
        if (code != -E_UNREACHABLE && ++definite == DAMAGED_TRIES) {
            log_error("inode %" PRIu64 " has no intact copy of the bytes at %" PRIu64, node->ino,
                      request->offset);
            return -EIO;
        }
        code = again || code == -E_UNREACHABLE ? core_pause(reader->core, caller, &backoff, 0) : 0;
        if (code == 0)
            code = doubt_extents(reader, caller, answer, gone);
        if (code < 0)
            return code;
    }
}

int reader_read(struct reader *reader, const struct caller *caller, struct read_handle *handle,
                const struct read_request *request)
{
    struct answer answer = {.file = handle->file, .offset = request->offset};
    /* Once the answer is delivered, the handle may be released. */
    struct read_file *file = read_file_ref(handle->file);
    int code = find_answer(reader, caller, handle, request, &answer);
    if (code == 0) {
        core_unlock(reader->core, caller);
        request->deliver(request->context, &(struct read_result){answer.parts, answer.count,
                                                                 answer.length, answer.stat});
        core_lock(reader->core);
    }
    clear_answer(reader, &answer);
    read_file_unref(reader, file);
    return code;
}

int reader_read_former(struct reader *reader, const struct caller *caller,
                       struct read_handle *handle, uint64_t offset, size_t length, uint8_t *bytes)
{
    struct answer answer = {.file = handle->file, .offset = offset, .length = length};
    int code = plan_from(&handle->file->node->mapping.former, &answer)
                   ? gather(reader, caller, PIECE_USE_AGAIN, &answer)
                   : -ENODATA;
    for (int i = 0; code == 0 && i < answer.count; i++)
        bytes = mempcpy(bytes, answer.parts[i].iov_base, answer.parts[i].iov_len);
    clear_answer(reader, &answer);
    return code;
}
