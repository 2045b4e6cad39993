#include "master/chunks/compact/round.h"

#include "common/base/log.h"
#include "master/chunks/census/compressed.h"
#include "master/chunks/census/pressure.h"
#include "master/chunks/compact/chunk_users.h"

enum {
    CHUNKS_A_STEP = 4096,
    EXTENTS_A_ROUND = 1 << 20,
    PRESSED_EXTENTS_A_ROUND = 1 << 15, /* the same thread has room to make */
};

void round_search(struct cluster *cluster,
                  void (*gather)(void *context, const struct census *census, size_t shard),
                  void *context)
{
    size_t seen = 0;
    for (size_t shard = 0; shard < CENSUS_SHARDS && !cluster->stopping; shard++) {
        GHashTable *chunks = cluster->census->shards[shard];
        if (!chunks)
            continue;
        gather(context, cluster->census, shard);
        seen += g_hash_table_size(chunks);
        if (seen >= CHUNKS_A_STEP) {
            seen = 0;
            cluster_yield(cluster);
        }
    }
}

static void free_array(void *array)
{
    g_array_unref(array);
}

void round_init(struct round *round, struct cluster *cluster, size_t count)
{
    *round = (struct round){
        .cluster = cluster,
        .count = count,
        .capacity = census_chunk_capacity(cluster->census),
        .layouts = g_array_new(false, false, sizeof(struct layout)),
        .open = g_array_new(false, false, sizeof(struct layout)),
        .segments = g_hash_table_new_full(census_hash_id, g_int64_equal, NULL, free_array),
    };
}

GArray *round_finish(struct round *round)
{
    for (guint i = 0; i < round->open->len; i++)
        layout_clear(&g_array_index(round->open, struct layout, i));
    g_array_unref(round->open);
    g_hash_table_destroy(round->segments);
    arena_free(&round->arena);
    return round->layouts;
}

bool round_is_over(struct round *round)
{
    if (round->layouts->len >= round->count || round->extents_read >= EXTENTS_A_ROUND)
        return true;
    if (round->extents_read < PRESSED_EXTENTS_A_ROUND)
        return false;
    cluster_lock(round->cluster);
    bool pressed = pressure_is_on(round->cluster->census);
    cluster_unlock(round->cluster);
    return pressed;
}

void round_close(struct round *round, struct layout *open)
{
    uint32_t policy = open->policy;
    if (layout_is_worthwhile(open) && round->layouts->len < round->count) {
        layout_finish(open);
        g_array_append_vals(round->layouts, open, 1);
    } else {
        layout_clear(open);
    }
    layout_init(open);
    open->policy = policy;
}

void round_close_all(struct round *round)
{
    for (guint i = 0; i < round->open->len; i++)
        round_close(round, &g_array_index(round->open, struct layout, i));
}

struct layout *round_open_layout(struct round *round, uint32_t policy)
{
    guint i = 0;
    while (i < round->open->len && g_array_index(round->open, struct layout, i).policy != policy)
        i++;
    if (i == round->open->len) {
        struct layout fresh;
        layout_init(&fresh);
        fresh.policy = policy;
        g_array_append_val(round->open, fresh);
    }
    return &g_array_index(round->open, struct layout, i);
}

struct layout *round_layout_for(struct round *round, uint32_t policy, const GArray *segments)
{
    struct layout *open = round_open_layout(round, policy);
    if (!layout_has_room(open, segments, round->capacity))
        round_close(round, open);
    return open;
}

/* A chunk from a time of larger ones stays one chunk, since no extent is ever split. */
void round_empty_into(struct round *round, struct layout *layout, uint64_t chunk,
                      const GArray *segments)
{
    if (layout_add(layout, segments, MAX(round->capacity, segments_length(segments)))) {
        layout->emptied_chunks++;
        layout->emptied_bytes += chunk_disk_bytes(chunk, round_look_up(round, chunk).length);
    } else {
        layout->needed = true; /* it has too many pieces for one go */
    }
}

struct chunk round_look_up(const struct round *round, uint64_t chunk)
{
    cluster_lock(round->cluster);
    const struct chunk *found = chunk_find(round->cluster->census, chunk);
    struct chunk copy = found ? *found : (struct chunk){0};
    if (found) {
        copy.length = chunk_plain_length(found);
        copy.live = chunk_plain_live(found);
    }
    cluster_unlock(round->cluster);
    copy.copy_count = 0;
    return copy;
}

GArray *round_read_chunk(struct round *round, uint64_t chunk)
{
    struct cluster *cluster = round->cluster;
    struct error error;
    struct chunk_users users;
    if (chunk_users_read(cluster->store, chunk, cluster->census->settings.copies, &users, &error))
        log_error("compaction cannot read extents: %s", error.message);
    round->extents_read += users.extents->len + 1;
    return users.extents;
}

GArray *round_measure(struct round *round, uint64_t chunk)
{
    struct cluster *cluster = round->cluster;
    cluster_lock(cluster);
    struct chunk *its = chunk_find(cluster->census, chunk);
    if (its)
        its->compaction.measured = true; /* until it changes */
    cluster_unlock(cluster);

    g_autoptr(GArray) found = round_read_chunk(round, chunk);
    GArray *segments = segments_of(found);
    uint64_t live = segments_length(segments);

    cluster_lock(cluster);
    its = chunk_find(cluster->census, chunk);
    if (its && its->compaction.measured && live > 0 && live < chunk_plain_live(its))
        chunk_set_live(cluster->census, its, (uint32_t)live);
    cluster_unlock(cluster);
    return segments;
}

const GArray *round_movable_segments(struct round *round, uint64_t chunk)
{
    GArray *segments = g_hash_table_lookup(round->segments, &chunk);
    if (segments)
        return segments;
    struct chunk its = round_look_up(round, chunk);
    if (its.sealed && its.repair.health == HEALTH_OK && !its.mixed && !its.in_doubt &&
        !its.compaction.moving && round->extents_read < 2 * EXTENTS_A_ROUND) {
        g_autoptr(GArray) extents = round_read_chunk(round, chunk);
        segments = segments_of(extents);
    } else {
        segments = g_array_new(false, false, sizeof(struct segment));
    }
    g_hash_table_insert(round->segments, arena_copy(&round->arena, &chunk, sizeof chunk), segments);
    return segments;
}
