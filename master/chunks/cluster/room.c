#include "master/chunks/cluster/room.h"

#include "master/chunks/census/health.h"
#include "master/chunks/census/placement.h"
#include "master/chunks/cluster/cluster_state.h"

enum {
    /* A new chunk could be deleted under compaction:
     *   1. Compaction commits the chunk, which is empty.
     *   2. room_hurry finds it, and has it deleted.
     *   3. Compaction gets the lock back, to mark it as filling.
     * So one that has just changed is left alone. */
    EMPTY_FOR_MS = 300,
    LONG_APPEND_BYTES = 4 << 20,
    TIGHT_BYTES = 64 << 20,
};

bool room_measure(struct cluster *cluster, struct space *space)
{
    cluster_lock(cluster);
    const struct census *census = cluster->census;
    const struct chunk_counts *counts = &census->counts;
    placement_space(census, space);
    space->free_bytes += counts->stored_bytes - MIN(counts->live_bytes, counts->stored_bytes);
    bool known = census->away == 0 && census->unknown == 0;
    cluster_unlock(cluster);
    return known;
}

struct room_outlook room_look(struct cluster *cluster, uint32_t policy)
{
    cluster_lock(cluster);
    const struct census *census = cluster->census;
    uint32_t hosts = MAX(placement_count_hosts(census, NULL), 1);
    const struct room_outlook outlook = {
        .reported = placement_free_bytes(census, policy, false),
        .sure = placement_free_bytes(census, policy, true),
        .tight_below = TIGHT_BYTES + (uint64_t)census->servers->len * LONG_APPEND_BYTES,
        .chunk_bytes = census_chunk_capacity(census),
        .copies = (uint32_t)MIN(census->settings.copies, hosts),
        .hosts = hosts,
        .known = placement_is_room_known(census, policy),
    };
    cluster_unlock(cluster);
    return outlook;
}

void room_hurry(struct cluster *cluster)
{
    struct census *census = cluster->census;
    cluster_lock(cluster);
    for (size_t shard = 0; shard < CENSUS_SHARDS && census->empty_bytes > 0; shard++) {
        if (!census->shards[shard])
            continue;
        GHashTableIter iter;
        void *key;
        g_hash_table_iter_init(&iter, census->shards[shard]);
        while (g_hash_table_iter_next(&iter, &key, NULL)) {
            struct chunk *chunk = key;
            if (!chunk->sealed || chunk->requested || chunk_is_needed(chunk) ||
                census->now - chunk->changed_at < EMPTY_FOR_MS)
                continue;
            chunk->requested = true;
            id_queue_push(&census->to_delete, chunk->id);
        }
        cluster_yield(cluster);
    }
    pthread_cond_signal(&cluster->operations_wanted);
    cluster_unlock(cluster);
}
