#include "fuse/client/disk_cache/keeping.h"

#include "common/wire/geometry.h"

enum {
    SAMPLE_SLICES = BLOCK_SLICES / 64, /* reads are noted for one slice of so many */
    SAMPLE_BYTES = SAMPLE_SLICES * SLICE_PAYLOAD_MAX,
    ABSENT_LEAST = 1024,
    AGEING_SIZES = 4, /* counts are halved once so many times the cache has been read again */
};

struct block {
    struct block_id id;
    uint64_t seen;  /* a bit for each sample that has been read */
    uint32_t again; /* reads of samples that had been seen */
    uint32_t age;   /* the keeping's, when `again` was last brought up to date */
    uint32_t bytes; /* 0 if it is absent */
    GList link;
};

struct keeping {
    GHashTable *blocks;
    GQueue present, absent; /* least recently read first */
    uint64_t bytes, limit;
    uint64_t again_bytes; /* in this age. A scan adds none, so it makes nothing old. */
    uint32_t age;
};

static guint hash_id(const void *key)
{
    const struct block_id *id = key;
    return (guint)((id->chunk * UINT64_C(0x9e3779b97f4a7c15)) >> 32) + id->index;
}

static gboolean are_same(const void *left, const void *right)
{
    const struct block_id *a = left, *b = right;
    return a->chunk == b->chunk && a->index == b->index;
}

struct keeping *keeping_new(uint64_t limit)
{
    struct keeping *keeping = g_new(struct keeping, 1);
    *keeping = (struct keeping){.blocks = g_hash_table_new_full(hash_id, are_same, g_free, NULL),
                                .limit = limit};
    return keeping;
}

void keeping_free(struct keeping *keeping)
{
    g_hash_table_destroy(keeping->blocks);
    g_free(keeping);
}

uint64_t keeping_bytes(const struct keeping *keeping)
{
    return keeping->bytes;
}

bool keeping_has(const struct keeping *keeping, struct block_id id)
{
    const struct block *block = g_hash_table_lookup(keeping->blocks, &id);
    return block && block->bytes > 0;
}

static GQueue *queue_of(struct keeping *keeping, const struct block *block)
{
    return block->bytes > 0 ? &keeping->present : &keeping->absent;
}

/* It is in no queue until put_back. */
static struct block *take_out(struct keeping *keeping, struct block_id id)
{
    struct block *block = g_hash_table_lookup(keeping->blocks, &id);
    if (block) {
        g_queue_unlink(queue_of(keeping, block), &block->link);
        return block;
    }
    block = g_new(struct block, 1);
    *block = (struct block){.id = id, .age = keeping->age, .link.data = block};
    g_hash_table_add(keeping->blocks, block);
    return block;
}

static void put_back(struct keeping *keeping, struct block *block)
{
    g_queue_push_tail_link(queue_of(keeping, block), &block->link);
    while (keeping->absent.length > 2 * keeping->present.length + ABSENT_LEAST)
        g_hash_table_remove(keeping->blocks, g_queue_pop_head_link(&keeping->absent)->data);
}

static uint32_t count_again(const struct keeping *keeping, const struct block *block)
{
    return block->again >> MIN(keeping->age - block->age, 31);
}

void keeping_note_read(struct keeping *keeping, const struct span *span)
{
    struct block *block = take_out(keeping, span_block(span));
    uint32_t first = span->first % BLOCK_SLICES, again = 0;
    for (uint32_t sample = (first + SAMPLE_SLICES - 1) / SAMPLE_SLICES;
         sample * SAMPLE_SLICES < first + span->count; sample++) {
        again += (block->seen >> sample & 1) != 0;
        block->seen |= UINT64_C(1) << sample;
    }
    block->again = count_again(keeping, block) + again;
    block->age = keeping->age;
    put_back(keeping, block);
    keeping->again_bytes += (uint64_t)again * SAMPLE_BYTES;
    if (keeping->again_bytes / AGEING_SIZES > keeping->limit) {
        keeping->again_bytes = 0;
        keeping->age++;
    }
}

void keeping_note_size(struct keeping *keeping, struct block_id id, uint64_t bytes)
{
    struct block *block = take_out(keeping, id);
    keeping->bytes -= block->bytes;
    block->bytes = (uint32_t)MIN(bytes, UINT32_MAX);
    keeping->bytes += block->bytes;
    put_back(keeping, block);
}

/* How often what has been read of it was read again. */
static double passes_of(const struct keeping *keeping, const struct block *block)
{
    return block && block->seen
               ? (double)count_again(keeping, block) / __builtin_popcountll(block->seen)
               : 0;
}

/* In passes over one set, a block may be one pass ahead of another. That must not count: the
 * victim would be one that this pass has yet to come to. */
enum verdict keeping_judge(const struct keeping *keeping, struct block_id id, uint64_t bytes,
                           uint64_t limit, bool forced, struct block_id *victim)
{
    if (keeping->bytes + bytes <= limit)
        return VERDICT_TAKE;
    const struct block *wanted = g_hash_table_lookup(keeping->blocks, &id);
    const struct block *oldest = keeping->present.head ? keeping->present.head->data : NULL;
    if (!oldest || bytes > limit)
        return VERDICT_REFUSE;
    *victim = oldest->id;
    return forced || keeping->bytes > limit ||
                   passes_of(keeping, wanted) > 2 * passes_of(keeping, oldest) + 1
               ? VERDICT_EVICT
               : VERDICT_REFUSE;
}
