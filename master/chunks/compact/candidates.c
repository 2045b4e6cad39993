#include "master/chunks/compact/candidates.h"

#include "common/base/order.h"
#include "common/wire/slice.h"
#include "master/chunks/census/holds.h"
#include "master/chunks/compact/victims.h"
#include "master/chunks/encode/compression.h"
#include "master/chunks/encode/encoding.h"

enum {
    UNEXAMINED_MAX = 65536,
};

/* Under half live, a chunk is always emptied. Up to 80% it is only while the cluster as a whole
 * takes more than 1.25 bytes for each live one, since that rewrites four bytes to free one. */
#define SHARE_ALWAYS 0.5
#define SHARE_GOAL 0.8

void candidates_init(struct candidates *candidates)
{
    candidates->wasteful = g_array_new(false, false, sizeof(struct candidate));
    candidates->unencoded = g_array_new(false, false, sizeof(struct candidate));
    candidates->misfits = g_array_new(false, false, sizeof(struct candidate));
    candidates->mixed = g_array_new(false, false, sizeof(uint64_t));
    candidates->unexamined = g_array_new(false, false, sizeof(uint64_t));
    for (size_t i = 0; i < SIZE_CLASSES; i++)
        candidates->small[i] = g_array_new(false, false, sizeof(struct candidate));
}

void candidates_clear(struct candidates *candidates)
{
    g_array_unref(candidates->wasteful);
    g_array_unref(candidates->unencoded);
    g_array_unref(candidates->misfits);
    g_array_unref(candidates->mixed);
    g_array_unref(candidates->unexamined);
    for (size_t i = 0; i < SIZE_CLASSES; i++)
        g_array_unref(candidates->small[i]);
}

static int compare_shares(const void *a, const void *b)
{
    return ORDER(((const struct candidate *)a)->share, ((const struct candidate *)b)->share);
}

static void keep_the_worst(GArray *candidates)
{
    g_array_sort(candidates, compare_shares);
    g_array_set_size(candidates, MIN(candidates->len, CANDIDATES_MAX));
}

/* Chunks that are empty are left out: they go without any copying. */
static double cluster_share(const struct census *census)
{
    const struct chunk_counts *counts = &census->counts;
    return (double)counts->live_bytes / (double)MAX(counts->stored_bytes - census->empty_bytes, 1);
}

bool compaction_is_pressing(const struct census *census)
{
    uint64_t dead = census->counts.stored_bytes - census->empty_bytes - census->counts.live_bytes;
    return cluster_share(census) < 0.6 && dead > 4 * census->settings.chunk_size;
}

/* Merging only within a class, a byte is rewritten once a class and not once a newcomer. */
static size_t size_class(uint64_t length)
{
    size_t number = 0;
    for (uint64_t limit = 2 * SLICE_SIZE; length >= limit; limit *= SMALL_CHUNKS_MERGED)
        number++;
    return number;
}

static void gather_for_policy(struct candidates *candidates, const struct census *census,
                              const struct chunk *chunk)
{
    if (chunk->mixed) {
        if (chunk->repair.health <= HEALTH_DEGRADED && candidates->mixed->len < CANDIDATES_MAX)
            g_array_append_val(candidates->mixed, chunk->id);
        return;
    }
    bool due = encoding_delay_is_over(census, chunk);
    struct candidate candidate = {
        .chunk = chunk->id, .policy = chunk->policy, .urgent = due && !chunk->compaction.kept};
    if (encoding_awaits_compaction(census, chunk) && candidates->unencoded->len < CANDIDATES_MAX &&
        (due || census->now - chunk->changed_at >= census->settings.gc_delay_ms))
        g_array_append_val(candidates->unencoded, candidate);
}

void candidates_gather(void *context, const struct census *census, size_t shard)
{
    struct candidates *candidates = context;
    if (!census->shards[shard])
        return;
    uint64_t quiet_ms = compaction_is_pressing(census) ? 0 : census->settings.gc_delay_ms;
    double threshold = cluster_share(census) < SHARE_GOAL ? SHARE_GOAL : SHARE_ALWAYS;
    GHashTableIter iter;
    void *key = NULL;
    g_hash_table_iter_init(&iter, census->shards[shard]);
    while (g_hash_table_iter_next(&iter, &key, NULL)) {
        const struct chunk *chunk = key;
        if (!chunk->sealed || chunk->live == 0 || chunk->erasure.is_fragment || chunk->in_doubt ||
            chunk->compaction.moving || census_holds_pin(census, chunk, false))
            continue;
        if (chunk->mixed || policy_is_coded(chunk->policy))
            gather_for_policy(candidates, census, chunk);
        if (!chunk->mixed && candidates->misfits->len < CANDIDATES_MAX &&
            compression_judge(census, chunk) == COMPRESSION_DUE)
            g_array_append_vals(
                candidates->misfits,
                &(struct candidate){.chunk = chunk->id, .policy = chunk->policy, .needed = true},
                1);
        if (chunk->mixed || !census->settings.compaction ||
            census->now - chunk->changed_at < quiet_ms)
            continue;
        if (!chunk->compaction.examined && candidates->unexamined->len < UNEXAMINED_MAX)
            g_array_append_val(candidates->unexamined, chunk->id);
        if (chunk->repair.health != HEALTH_OK || victims_would_swell(census, chunk))
            continue;
        uint32_t live = chunk_plain_live(chunk);
        struct candidate candidate = {
            .chunk = chunk->id,
            .policy = chunk->policy,
            .share = live / (double)chunk_disk_bytes(chunk->id, chunk_plain_length(chunk)),
            .needed = compression_judge(census, chunk) == COMPRESSION_DUE};
        if (candidate.share < threshold)
            g_array_append_val(candidates->wasteful, candidate);
        else if (live < census_chunk_capacity(census) / SMALL_CHUNKS_MERGED &&
                 candidates->small[size_class(live)]->len < CANDIDATES_MAX)
            g_array_append_val(candidates->small[size_class(live)], candidate);
    }
    if (candidates->wasteful->len > 2 * CANDIDATES_MAX)
        keep_the_worst(candidates->wasteful);
}

/* When one small chunk is due to be encoded, all of its policy are merged with it. */
static void choose_unencoded(const GArray *unencoded, GArray *chosen)
{
    g_autoptr(GHashTable) policies = g_hash_table_new(NULL, NULL);
    const struct candidate *all = (const struct candidate *)unencoded->data;
    for (guint i = 0; i < unencoded->len; i++)
        if (all[i].urgent)
            g_hash_table_add(policies, GUINT_TO_POINTER(all[i].policy));
    for (guint i = 0; i < unencoded->len; i++)
        if (g_hash_table_contains(policies, GUINT_TO_POINTER(all[i].policy)))
            g_array_append_vals(chosen, &all[i], 1);
}

GArray *candidates_choose(struct candidates *candidates)
{
    keep_the_worst(candidates->wasteful);
    GArray *chosen = g_array_copy(candidates->wasteful);
    g_array_append_vals(chosen, candidates->misfits->data, candidates->misfits->len);
    choose_unencoded(candidates->unencoded, chosen);
    for (size_t i = 0; i < SIZE_CLASSES; i++)
        if (candidates->small[i]->len >= SMALL_CHUNKS_MERGED)
            g_array_append_vals(chosen, candidates->small[i]->data, candidates->small[i]->len);
    return chosen;
}
