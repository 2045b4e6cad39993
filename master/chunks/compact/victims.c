#include "master/chunks/compact/victims.h"

#include "common/base/order.h"
#include "master/chunks/census/holds.h"
#include "master/chunks/census/stripes.h"
#include "master/chunks/encode/encoding.h"

enum {
    VICTIMS_MAX = 4096,
    UNMEASURED_MAX = 65536,
    QUIET_MS = 60 * 1000,
    LEISURE_SHARE = 16, /* without hurry, a victim is at least this part dead */
    ROOMY_DISCOUNT = 4,
};

static bool copies_take_more(const struct census *census, const struct chunk *chunk)
{
    return (uint64_t)chunk->live * chunk_most_copies(census, chunk) >=
           chunk_on_all_disks(census, chunk, chunk->length);
}

bool victims_would_swell(const struct census *census, const struct chunk *chunk)
{
    return chunk->erasure.striped && census->hosts < policy_hosts(chunk->policy, 0) &&
           copies_take_more(census, chunk);
}

/* One on a server that is away may stay for days. */
static bool has_copy_to_drop(const struct census *census, const struct chunk *chunk)
{
    FOR_EACH_COPY (copy, (struct chunk *)chunk)
        if (copy_server(census, copy)->state == SERVER_LIVE)
            return true;
    return false;
}

/* Encoding will free some of its room, with no help from the cleaner. */
static bool is_being_encoded(const struct census *census, const struct chunk *chunk)
{
    uint32_t coding = stripe_wanted_coding(chunk);
    const struct stripe *stripe = stripe_find(census, chunk);
    if (!coding || census->hosts < policy_fragments(coding) || chunk->erasure.failed ||
        chunk->repair.health > HEALTH_DEGRADED ||
        (chunk->erasure.striped && !chunk->erasure.has_draft && !has_copy_to_drop(census, chunk)))
        return false;
    /* Copies go only once the wanted code has all its fragments, for which there may be no room. */
    if (stripe && stripe->coding == coding)
        return chunk->repair.health == HEALTH_OK;
    return !chunk->erasure.cramped && (chunk->erasure.has_draft || !encoding_is_stalled(census));
}

static enum prospect judge_dead_bytes(const struct census *census, const struct chunk *chunk,
                                      bool hurried)
{
    uint64_t dead = chunk_dead_bytes(chunk);
    enum chunk_health health = chunk->repair.health;
    if (dead == 0 || (!hurried && (dead < chunk->length / LEISURE_SHARE || health != HEALTH_OK)))
        return PROSPECT_NONE;
    if (!chunk->sealed && (chunk->live == 0 || census->settings.compaction))
        return hurried ? PROSPECT_OPEN : PROSPECT_NONE;
    if (chunk->live == 0 || !census->settings.compaction || health == HEALTH_MISSING ||
        victims_would_swell(census, chunk))
        return PROSPECT_NONE;
    if (chunk->compaction.moving)
        return chunk->compaction.failures < MOVE_FAILURES_MAX ? PROSPECT_LATER : PROSPECT_NONE;
    if (chunk->in_doubt || chunk->mixed || chunk_is_filling(chunk) || chunk->erasure.has_draft)
        return PROSPECT_LATER;
    /* The bytes of a stripe get copies first, and those must not pile up. */
    if (chunk->erasure.striped && encoding_is_stalled(census))
        return copies_take_more(census, chunk) ? PROSPECT_NONE : PROSPECT_NOW;
    if (chunk->erasure.striped && encoding_is_behind(census))
        return PROSPECT_LATER;
    return PROSPECT_NOW;
}

enum prospect victims_judge(const struct census *census, const struct chunk *chunk, bool hurried)
{
    if (chunk->erasure.is_fragment || census_holds_pin(census, chunk, hurried))
        return PROSPECT_NONE;
    enum prospect prospect = judge_dead_bytes(census, chunk, hurried);
    if (prospect != PROSPECT_NONE || chunk->live == 0 || !is_being_encoded(census, chunk))
        return prospect;
    return chunk->sealed ? PROSPECT_LATER : PROSPECT_OPEN;
}

/* Room that is made on servers which have plenty is of little use. */
static bool is_on_roomy_servers(const struct census *census, struct chunk *chunk)
{
    FOR_EACH_COPY (copy, chunk) {
        const struct server *server = copy_server(census, copy);
        if (server->load.free_bytes <= server->dead)
            return false;
    }
    return chunk->copy_count > 0;
}

static double merit_of(const struct census *census, struct chunk *chunk)
{
    double quiet = (double)MIN(census->now - chunk->changed_at, QUIET_MS) / QUIET_MS;
    double merit =
        (double)chunk_dead_bytes(chunk) / (double)chunk_disk_bytes(chunk->id, chunk->live);
    return merit * (1 + quiet) / (is_on_roomy_servers(census, chunk) ? ROOMY_DISCOUNT : 1);
}

void victims_init(struct victims *victims, bool hurried)
{
    *victims = (struct victims){.hurried = hurried,
                                .best = g_array_new(false, false, sizeof(struct victim)),
                                .unmeasured = g_array_new(false, false, sizeof(uint64_t))};
}

void victims_clear(struct victims *victims)
{
    g_array_unref(victims->best);
    g_array_unref(victims->unmeasured);
}

static int compare_merits(const void *left, const void *right)
{
    const struct victim *a = left, *b = right;
    return a->merit != b->merit ? ORDER(b->merit, a->merit) : ORDER(a->chunk, b->chunk);
}

void victims_sort(struct victims *victims)
{
    g_array_sort(victims->best, compare_merits);
    g_array_set_size(victims->best, MIN(victims->best->len, VICTIMS_MAX));
}

void victims_gather(void *context, const struct census *census, size_t shard)
{
    struct victims *victims = context;
    GHashTableIter iter;
    void *key = NULL;
    if (!census->shards[shard])
        return;
    g_hash_table_iter_init(&iter, census->shards[shard]);
    while (g_hash_table_iter_next(&iter, &key, NULL)) {
        struct chunk *chunk = key;
        enum prospect prospect = victims_judge(census, chunk, victims->hurried);
        victims->more_later |= prospect == PROSPECT_LATER;
        if (prospect >= PROSPECT_OPEN)
            g_array_append_vals(victims->best, &(struct victim){chunk->id, merit_of(census, chunk)},
                                1);
        else if (!chunk->compaction.measured && !chunk->erasure.is_fragment && chunk->live > 0 &&
                 census->settings.compaction && victims->unmeasured->len < UNMEASURED_MAX)
            g_array_append_val(victims->unmeasured, chunk->id);
    }
    if (victims->best->len > 2 * VICTIMS_MAX)
        victims_sort(victims);
}
