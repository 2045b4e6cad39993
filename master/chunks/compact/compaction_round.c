#include "master/chunks/compact/compaction_round.h"

#include "common/base/order.h"
#include "master/chunks/census/compressed.h"
#include "master/chunks/census/faults.h"
#include "master/chunks/census/stripes.h"
#include "master/chunks/compact/candidates.h"

static bool resists_repair(const struct census *census, const struct chunk *chunk)
{
    const struct stripe *stripe = stripe_find(census, chunk);
    for (unsigned i = 0; stripe && i < stripe->count; i++)
        if (trouble_is_lasting(census, stripe->fragments[i]))
            return true;
    return trouble_is_lasting(census, chunk);
}

/* Damage that cannot be mended may lie in dead bytes only. The rest then makes a whole chunk. */
static void plan_salvage(struct round *round, uint32_t policy, const GArray *segments)
{
    struct layout *open = round_layout_for(round, policy, segments);
    round_close(round, open);
    open->needed = layout_add(open, segments, MAX(round->capacity, segments_length(segments)));
    round_close(round, open);
}

/* Learns how much of a chunk is really live, and whether it needs salvaging. */
static void examine(struct round *round, uint64_t id)
{
    struct cluster *cluster = round->cluster;
    g_autoptr(GArray) segments = round_measure(round, id);

    bool salvage = false;
    cluster_lock(cluster);
    struct chunk *chunk = chunk_find(cluster->census, id);
    if (chunk && chunk->compaction.measured) {
        chunk->compaction.examined = true;
        salvage = segments->len > 0 && chunk_plain_live(chunk) < chunk_plain_length(chunk) &&
                  !chunk->compaction.moving && resists_repair(cluster->census, chunk) &&
                  chunk->repair.health == HEALTH_DAMAGED;
    }
    cluster_unlock(cluster);
    if (salvage)
        plan_salvage(round, round_look_up(round, id).policy, segments);
}

/* False if it did not get through them. */
static bool examine_all(struct round *round, const GArray *unexamined)
{
    guint done = 0;
    while (done < unexamined->len && !round_is_over(round))
        examine(round, g_array_index(unexamined, uint64_t, done++));
    round_close_all(round);
    return done == unexamined->len;
}

/* Lets those be encoded that were waiting for this round, and that it does not empty. */
static void keep_the_rest(struct round *round, const GArray *victims)
{
    g_autoptr(GHashTable) emptied = g_hash_table_new(census_hash_id, g_int64_equal);
    for (guint i = 0; i < round->layouts->len; i++) {
        const GArray *ranges = g_array_index(round->layouts, struct layout, i).ranges;
        for (guint j = 0; j < ranges->len; j++)
            g_hash_table_add(emptied, &g_array_index(ranges, struct chunk_range, j).chunk);
    }
    cluster_lock(round->cluster);
    for (guint i = 0; i < victims->len; i++) {
        const struct candidate *victim = &g_array_index(victims, struct candidate, i);
        struct chunk *chunk =
            victim->urgent ? chunk_find(round->cluster->census, victim->chunk) : NULL;
        if (chunk && !g_hash_table_contains(emptied, &victim->chunk)) {
            chunk->compaction.kept = true;
            chunk_touch(round->cluster->census, chunk);
        }
    }
    cluster_unlock(round->cluster);
}

static void plan_chunks(struct round *round, const GArray *victims)
{
    g_autoptr(GHashTable) seen = g_hash_table_new(census_hash_id, g_int64_equal);
    for (guint i = 0; i < victims->len && !round_is_over(round); i++) {
        struct candidate *victim = &g_array_index(victims, struct candidate, i);
        if (!g_hash_table_add(seen, &victim->chunk))
            continue;
        const GArray *segments = round_movable_segments(round, victim->chunk);
        if (segments->len == 0)
            continue;
        struct layout *open = round_layout_for(round, victim->policy, segments);
        round_empty_into(round, open, victim->chunk, segments);
        open->needed |= victim->needed;
    }
    round_close_all(round);
    if (!round_is_over(round))
        keep_the_rest(round, victims);
}

static int compare_policies(const void *left, const void *right)
{
    const struct file_extent *a = left, *b = right;
    return ORDER(a->policy, b->policy);
}

static void plan_part(struct round *round, uint32_t policy, const GArray *segments)
{
    struct layout *open = round_layout_for(round, policy, segments);
    layout_add(open, segments, MAX(round->capacity, segments_length(segments)));
    open->needed = true;
}

/* The policy with the most bytes keeps the chunk. Bytes that two policies share are copied. */
static void plan_parting(struct round *round, uint64_t id)
{
    g_autoptr(GArray) extents = round_read_chunk(round, id);
    g_autoptr(GArray) staying = NULL;
    uint32_t staying_policy = 0;
    g_array_sort(extents, compare_policies);
    const struct file_extent *all = (const struct file_extent *)extents->data;
    for (guint first = 0, end = 0; first < extents->len; first = end) {
        uint32_t policy = all[first].policy;
        while (end < extents->len && all[end].policy == policy)
            end++;
        g_autoptr(GArray) part = g_array_new(false, false, sizeof *all);
        g_autoptr(GArray) segments =
            segments_of(g_array_append_vals(part, all + first, end - first));
        if (staying && segments_length(segments) <= segments_length(staying)) {
            plan_part(round, policy, segments);
            continue;
        }
        if (staying) {
            plan_part(round, staying_policy, staying);
            g_array_unref(staying);
        }
        staying = g_steal_pointer(&segments);
        staying_policy = policy;
    }
}

static void plan_mixed(struct round *round, const GArray *mixed)
{
    for (guint i = 0; i < mixed->len && !round_is_over(round) && !round->cluster->sweeping; i++)
        plan_parting(round, g_array_index(mixed, uint64_t, i));
    round_close_all(round);
}

GArray *compaction_round_plan(struct cluster *cluster, struct file_order *order, size_t count,
                              bool files_first, bool *more)
{
    struct candidates candidates;
    struct round round;
    candidates_init(&candidates);
    cluster_lock(cluster);
    round_search(cluster, candidates_gather, &candidates);
    round_init(&round, cluster, count);
    cluster_unlock(cluster);

    g_autoptr(GArray) victims = candidates_choose(&candidates);
    *more = files_first && !file_order_plan(order, &round);
    if (round.layouts->len == 0) {
        round.extents_read = 0;
        *more |= !examine_all(&round, candidates.unexamined);
    }
    if (round.layouts->len == 0) {
        round.extents_read = 0;
        plan_chunks(&round, victims);
    }
    if (round.layouts->len == 0 && !files_first) {
        round.extents_read = 0;
        *more |= !file_order_plan(order, &round);
    }
    /* Last, so that a policy that has no room holds up nothing else. */
    round.extents_read = 0;
    plan_mixed(&round, candidates.mixed);
    candidates_clear(&candidates);
    return round_finish(&round);
}
