#include "fuse/client/read/scatter.h"

#include <string.h>

#include "common/wire/extent_order.h"
#include "fuse/client/chunks/copies.h"
#include "fuse/client/chunks/grant.h"
#include "fuse/client/core/core.h"
#include "fuse/client/read/internal.h"

enum {
    GAP_MAX = 32 << 10, /* so many bytes cost less than another request */
    SPAN_MAX = 1 << 20,
    SPAN_OVERHEAD = 8 << 10, /* the rest of its first and last slice */
    AHEAD_MAX = 4 << 20,
};

/* A place in the sorted extents. */
struct scatter {
    const struct extent *next, *end;
    uint64_t gap;
    uint64_t cost; /* in the cache, of the spans before `next` */
};

static struct scatter scatter_begin(struct reader *reader, GArray *extents)
{
    struct extent *first = (struct extent *)extents->data;
    extents_sort_by_chunk(first, extents->len);
    /* No grant of a confined token reaches across a gap. */
    return (struct scatter){first, extents->len ? first + extents->len : first,
                            grant_covers_all(reader->chunks) ? GAP_MAX : 0, 0};
}

/* The next extent, made longer to cover those that follow it closely. Moves past them all. */
static struct extent take_span(struct scatter *scatter)
{
    struct extent span = *scatter->next++;
    for (; scatter->next < scatter->end && scatter->next->chunk == span.chunk; scatter->next++) {
        uint64_t skip = scatter->next->chunk_offset - span.chunk_offset;
        if (skip > span.length + scatter->gap || skip > SPAN_MAX)
            break;
        span.length = MAX(span.length, skip + scatter->next->length);
    }
    scatter->cost += span.length + SPAN_OVERHEAD;
    return span;
}

/* Starts fetching spans until they cost `most`, or one has no grant yet. */
static void prefetch_until(struct reader *reader, const struct read_file *file,
                           struct scatter *scatter, uint64_t most)
{
    while (scatter->next < scatter->end && scatter->cost < most) {
        struct scatter after = *scatter;
        const struct extent span = take_span(&after);
        struct slice_range slices = grants_slices_of(reader, file, &span);
        if (!slices.count)
            return;
        if (!file && !slices.grant && !copies_are_distant(reader->chunks, slices.chunk))
            slices = pieces_add_neighbours(reader->chunks, slices);
        pieces_prefetch(reader->chunks, slices, false);
        *scatter = after;
    }
}

void scatter_prefetch(struct reader *reader, const struct read_file *file, GArray *extents,
                      uint64_t most)
{
    struct scatter scatter = scatter_begin(reader, extents);
    prefetch_until(reader, file, &scatter, most);
}

/* Copies the extent, and fetches as far as `span_end` in its chunk if it has to. */
static int copy_extent(struct reader *reader, const struct caller *caller, struct read_file *file,
                       struct extent extent, uint64_t span_end, uint8_t *bytes)
{
    while (extent.length) {
        struct extent wanted = extent;
        struct piece *piece;
        wanted.length = span_end - extent.chunk_offset;
        int code = grants_get_piece(reader, caller, file, &wanted, PIECE_USE_AGAIN, &piece);
        if (code < 0)
            return code;
        size_t length = MIN(extent.length, piece_end(piece) - extent.chunk_offset);
        bytes = mempcpy(bytes, piece_bytes(piece, extent.chunk_offset), length);
        piece_put(reader->chunks, piece, length);
        extent.offset += length;
        extent.chunk_offset += length;
        extent.length -= length;
    }
    return 0;
}

int scatter_read(struct reader *reader, const struct caller *caller, struct read_file *file,
                 GArray *extents, uint8_t *buffer, uint64_t offset, uint64_t *failed)
{
    struct scatter scatter = scatter_begin(reader, extents), ahead = scatter;
    uint64_t window = MIN(reader->core->settings.read_cache / 4, AHEAD_MAX);
    while (scatter.next < scatter.end) {
        if (ahead.next < scatter.next)
            ahead = scatter;
        prefetch_until(reader, file, &ahead, scatter.cost + window);
        const struct extent *extent = scatter.next;
        const struct extent span = take_span(&scatter);
        for (; extent < scatter.next; extent++) {
            uint8_t *bytes = buffer + (extent->offset - offset);
            int code =
                copy_extent(reader, caller, file, *extent, span.chunk_offset + span.length, bytes);
            /* The bad slice may be one between the extents, which nobody wants. */
            if (code == -E_DAMAGED)
                code = copy_extent(reader, caller, file, *extent,
                                   extent->chunk_offset + extent->length, bytes);
            if (code < 0) {
                *failed = extent->chunk;
                return code;
            }
        }
    }
    return 0;
}
