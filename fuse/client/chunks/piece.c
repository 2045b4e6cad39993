#include "fuse/client/chunks/piece.h"

#include <string.h>

#include "fuse/client/chunks/internal.h"
#include "fuse/client/core/core.h"
#include "fuse/client/core/jobs.h"

enum {
    NEIGHBOUR_SLICES = 128, /* small files that were written together are read together */
};

struct piece {
    struct slice_range range;
    struct geometry geometry;
    enum {
        PIECE_QUEUED,
        PIECE_LOADING,
        PIECE_READY,
        PIECE_FAILED
    } state;
    uint8_t *payload; /* once it is ready, readable without the lock */
    uint32_t references;
    bool forced;   /* whoever loads it is warming */
    bool warmed;   /* all of it is in the disk cache, or sure to get there */
    bool cached;   /* in the tree */
    size_t unread; /* if not 0, it goes once this many bytes have been used */
    GList link;
};

static int order(uint64_t a, uint64_t b)
{
    return (a > b) - (a < b);
}

/* 0 if the same slice has the same bytes in both: what a grant does not cover is blank. */
static int compare_sources(const struct slice_range *a, const struct slice_range *b)
{
    if (a->chunk != b->chunk)
        return order(a->chunk, b->chunk);
    if (!a->grant || !b->grant)
        return order(a->grant != NULL, b->grant != NULL);
    const struct extent *x = &a->grant->extent, *y = &b->grant->extent;
    return x->chunk_offset != y->chunk_offset ? order(x->chunk_offset, y->chunk_offset)
                                              : order(x->length, y->length);
}

static int compare(const void *left, const void *right)
{
    const struct slice_range *a = left, *b = right;
    int sources = compare_sources(a, b);
    return sources ? sources : order(a->first, b->first);
}

static size_t size_of(const struct piece *piece)
{
    return geometry_bytes(piece->geometry, piece->range.count);
}

static void unref(struct piece *piece)
{
    if (--piece->references)
        return;
    read_grant_unref(piece->range.grant);
    g_free(piece->payload);
    g_free(piece);
}

static void evict(struct pieces *pieces, struct piece *piece)
{
    if (!piece->cached)
        return;
    piece->cached = false;
    g_tree_remove(pieces->tree, &piece->range);
    g_queue_unlink(&pieces->order, &piece->link);
    pieces->bytes -= size_of(piece);
    unref(piece);
}

void pieces_init(struct chunks *chunks)
{
    chunks->pieces.tree = g_tree_new(compare);
    pthread_cond_init(&chunks->pieces.loaded, NULL);
}

void pieces_free(struct chunks *chunks)
{
    while (chunks->pieces.order.head)
        evict(&chunks->pieces, chunks->pieces.order.head->data);
    g_tree_destroy(chunks->pieces.tree);
}

/* The piece that has `slice`. If there is none, narrows `range` to the gap around that slice. */
static struct piece *find(struct chunks *chunks, uint32_t slice, struct slice_range *range)
{
    struct pieces *pieces = &chunks->pieces;
    struct slice_range key = {.chunk = range->chunk, .first = slice, .grant = range->grant};
    GTreeNode *after = g_tree_upper_bound(pieces->tree, &key);
    GTreeNode *at = after ? g_tree_node_previous(after) : g_tree_node_last(pieces->tree);
    struct piece *before = at ? g_tree_node_value(at) : NULL;
    const struct piece *next = after ? g_tree_node_value(after) : NULL;
    uint32_t first = range->first, end = first + range->count;
    if (before && compare_sources(&before->range, range) == 0) {
        if (slice < before->range.first + before->range.count)
            return before;
        first = MAX(first, before->range.first + before->range.count);
    }
    if (next && compare_sources(&next->range, range) == 0)
        end = MIN(end, next->range.first);
    range->first = first;
    range->count = MIN(end - first, copies_fetch_slices(chunks, range->chunk));
    return NULL;
}

/* Returns it with a reference. */
static struct piece *add(struct chunks *chunks, struct slice_range range)
{
    struct pieces *pieces = &chunks->pieces;
    struct piece *piece = g_new(struct piece, 1);
    *piece = (struct piece){.range = range,
                            .geometry = copies_geometry(chunks, range.chunk),
                            .references = 2,
                            .cached = true,
                            .link.data = piece};
    read_grant_ref(range.grant);
    while (pieces->order.head && pieces->bytes + size_of(piece) > chunks->core->settings.read_cache)
        evict(pieces, pieces->order.head->data);
    g_tree_insert(pieces->tree, &piece->range, piece);
    g_queue_push_tail_link(&pieces->order, &piece->link);
    pieces->bytes += size_of(piece);
    return piece;
}

static struct span span_of(const struct piece *piece, uint32_t first, uint32_t count)
{
    const struct extent *granted = piece->range.grant ? &piece->range.grant->extent : NULL;
    return (struct span){piece->range.chunk,
                         first,
                         count,
                         piece->geometry.payload,
                         granted ? granted->chunk_offset : 0,
                         granted ? granted->chunk_offset + granted->length : UINT64_MAX};
}

static bool holds(const struct piece *piece, uint32_t slice)
{
    return slice >= piece->range.first && slice - piece->range.first < piece->range.count;
}

/* To its slices from `from` to before `to`, counted from its first. It keeps its place in the tree,
 * since no other piece overlaps it. */
static void narrow(struct pieces *pieces, struct piece *piece, uint32_t from, uint32_t to)
{
    pieces->bytes -= piece->cached ? size_of(piece) : 0;
    piece->range.first += from;
    piece->range.count = to - from;
    pieces->bytes += piece->cached ? size_of(piece) : 0;
    memmove(piece->payload, piece->payload + geometry_bytes(piece->geometry, from), size_of(piece));
    piece->payload = g_realloc(piece->payload, size_of(piece));
}

/* What the disk cache lacks is fetched and goes there; but not for the sake of neighbours, if it
 * has the slices that are `wanted`. */
static int load_through_disk(struct chunks *chunks, const struct caller *caller,
                             struct piece *piece, struct slice_range wanted)
{
    struct slice_range missing = piece->range;
    struct span span = span_of(piece, missing.first, missing.count);
    g_autofree bool *have = g_new0(bool, span.count);
    core_unlock(chunks->core, caller);
    uint8_t *payload = disk_cache_read(chunks->disk, &span, have);
    core_lock(chunks->core);
    piece->payload = payload;

    uint32_t from = wanted.first - span.first, to = from;
    uint32_t wanted_to = MIN(from + wanted.count, span.count);
    while (to < span.count && have[to])
        to++;
    if (to >= wanted_to) {
        while (from > 0 && have[from - 1])
            from--;
        if (to - from < span.count)
            narrow(&chunks->pieces, piece, from, to);
        piece->warmed = true;
        return 0;
    }
    for (; have[missing.first - span.first]; missing.first++)
        missing.count--;
    while (have[missing.first - span.first + missing.count - 1])
        missing.count--;
    payload += geometry_bytes(piece->geometry, missing.first - span.first);
    int code = copies_fetch(chunks, caller, missing, payload);
    if (code < 0 || piece->forced)
        return code;
    span = span_of(piece, missing.first, missing.count);
    core_unlock(chunks->core, caller);
    disk_cache_write(chunks->disk, &span, payload, false);
    core_lock(chunks->core);
    return 0;
}

static int load(struct chunks *chunks, const struct caller *caller, struct piece *piece,
                struct slice_range wanted)
{
    piece->state = PIECE_LOADING;
    if (!chunks->disk)
        piece->payload = g_malloc(size_of(piece));
    int code = chunks->disk ? load_through_disk(chunks, caller, piece, wanted)
                            : copies_fetch(chunks, caller, piece->range, piece->payload);
    piece->state = code == 0 ? PIECE_READY : PIECE_FAILED;
    if (code < 0)
        evict(&chunks->pieces, piece);
    pthread_cond_broadcast(&chunks->pieces.loaded);
    return code;
}

struct slice_range pieces_add_neighbours(struct chunks *chunks, struct slice_range wanted)
{
    struct pieces *pieces = &chunks->pieces;
    bool near = false;
    for (size_t i = 0; i < G_N_ELEMENTS(pieces->misses); i++) {
        const struct slice_range *miss = &pieces->misses[i];
        near |= miss->chunk == wanted.chunk && miss->first < wanted.first + NEIGHBOUR_SLICES &&
                wanted.first < miss->first + NEIGHBOUR_SLICES;
    }
    pieces->misses[pieces->miss_count++ % G_N_ELEMENTS(pieces->misses)] = wanted;
    if (!near)
        return wanted;
    uint32_t first = wanted.first / NEIGHBOUR_SLICES * NEIGHBOUR_SLICES;
    uint32_t known = geometry_slices(copies_geometry(chunks, wanted.chunk),
                                     copies_known_length(chunks, wanted.chunk));
    uint32_t end = MIN(first + NEIGHBOUR_SLICES, known);
    return (struct slice_range){wanted.chunk, first, MAX(end, wanted.first + wanted.count) - first,
                                NULL};
}

/* With a reference, in any state but PIECE_FAILED. */
static struct piece *find_or_add(struct chunks *chunks, struct slice_range wanted,
                                 enum piece_use use)
{
    struct pieces *pieces = &chunks->pieces;
    struct slice_range range = wanted;
    struct piece *piece = find(chunks, wanted.first, &range);
    if (piece) {
        g_queue_unlink(&pieces->order, &piece->link);
        g_queue_push_tail_link(&pieces->order, &piece->link);
        piece->references++;
        return piece;
    }
    if (use == PIECE_USE_SMALL_FILE && !wanted.grant) {
        range = pieces_add_neighbours(chunks, wanted);
        find(chunks, wanted.first, &range);
    }
    piece = add(chunks, range);
    piece->unread = use == PIECE_USE_ONCE || use == PIECE_USE_WARM;
    piece->forced = use == PIECE_USE_WARM;
    return piece;
}

static int warm(struct chunks *chunks, const struct caller *caller, struct piece *piece)
{
    const struct span span = span_of(piece, piece->range.first, piece->range.count);
    if (piece->warmed)
        return 0;
    core_unlock(chunks->core, caller);
    bool taken = chunks->disk && disk_cache_write(chunks->disk, &span, piece->payload, true);
    core_lock(chunks->core);
    piece->warmed = taken;
    return taken ? 0 : -ENODEV;
}

int piece_get(struct chunks *chunks, const struct caller *caller, struct slice_range wanted,
              enum piece_use use, struct piece **result)
{
    uint64_t checked_ms = 0;
    for (bool warming = use == PIECE_USE_WARM;; use = PIECE_USE_AGAIN) {
        struct piece *piece = find_or_add(chunks, wanted, use);
        bool ours = piece->state == PIECE_QUEUED;
        chunks->core->counters.data.hits += !ours;
        chunks->core->counters.data.misses += ours;
        int code = ours ? load(chunks, caller, piece, wanted) : 0;
        while (code == 0 && piece->state == PIECE_LOADING)
            code = core_wait(chunks->core, caller, &chunks->pieces.loaded, &checked_ms);
        bool ready = code == 0 && piece->state == PIECE_READY && holds(piece, wanted.first);
        if (ready && warming)
            code = warm(chunks, caller, piece);
        if (ready && code == 0) {
            *result = piece;
            return 0;
        }
        /* A slice that nobody wants may be the bad one; and another's failure may be their own. */
        bool wider = piece->range.first < wanted.first || piece->range.count > wanted.count;
        unref(piece);
        if (code < 0 && !(code == -E_DAMAGED && wider))
            return code;
    }
}

uint8_t *piece_bytes(const struct piece *piece, uint64_t chunk_offset)
{
    return piece->payload + (chunk_offset - geometry_bytes(piece->geometry, piece->range.first));
}

uint64_t piece_end(const struct piece *piece)
{
    const struct slice_range *range = &piece->range;
    uint64_t end = geometry_bytes(piece->geometry, range->first + range->count);
    const struct extent *granted = range->grant ? &range->grant->extent : NULL;
    return granted ? MIN(end, granted->chunk_offset + granted->length) : end;
}

void piece_put(struct chunks *chunks, struct piece *piece, size_t used)
{
    if (piece->unread && (piece->unread -= MIN(used, piece->unread)) == 0)
        evict(&chunks->pieces, piece);
    unref(piece);
}

static void prefetch_job(void *context, const struct caller *caller, void *argument)
{
    struct chunks *chunks = context;
    struct piece *piece = argument;
    if (piece->state == PIECE_QUEUED && piece->cached && !core_is_stopping(chunks->core))
        load(chunks, caller, piece, piece->range);
    unref(piece);
}

void pieces_prefetch(struct chunks *chunks, struct slice_range range, bool once)
{
    for (uint32_t slice = range.first, end = slice + range.count; slice < end;) {
        struct slice_range gap = {range.chunk, slice, end - slice, range.grant};
        struct piece *piece = find(chunks, slice, &gap);
        if (!piece) {
            piece = add(chunks, gap);
            piece->unread = once ? size_of(piece) : 0;
            jobs_run(chunks->core,
                     copies_are_distant(chunks, range.chunk) ? JOB_DISTANT_FETCH : JOB_FETCH,
                     prefetch_job, chunks, piece);
        }
        slice = piece->range.first + piece->range.count;
    }
}
