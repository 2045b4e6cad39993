#include "master/chunks/census/heat.h"

#include <string.h>

#include "common/wire/reader_set.h"
#include "master/chunks/census/health.h"
#include "master/chunks/census/pressure.h"

enum {
    WATCHED_MAX = 4096,
    HOT_MAX = 256, /* which bounds the room that extra copies take */
    COPIES_MAX = 2 * CHAIN_MAX,
    PERIODS_KEPT = 6,
};

struct heat {
    uint64_t chunk;              /* first, since it is the key */
    struct reader_set readers;   /* in this period */
    uint8_t asked[PERIODS_KEPT]; /* copies, by the readers of past periods; the latest first */
    uint8_t copies;
};

void heat_take_heartbeat(struct census *census, const struct heartbeat *heartbeat)
{
    for (size_t i = 0; i < heartbeat->popular_count; i++) {
        const struct chunk_readers *told = &heartbeat->popular[i];
        struct heat *heat = g_hash_table_lookup(census->heat, &told->chunk);
        if (told->readers.length != sizeof heat->readers)
            continue;
        if (!heat && g_hash_table_size(census->heat) < WATCHED_MAX) {
            heat = g_memdup2(&(struct heat){.chunk = told->chunk}, sizeof *heat);
            g_hash_table_add(census->heat, heat);
        }
        for (size_t j = 0; heat && j < sizeof heat->readers; j++)
            heat->readers.bytes[j] |= told->readers.data[j];
    }
}

/* The reads of an encoded chunk are spread over its fragments already. */
static unsigned count_asked(const struct census *census, const struct chunk *chunk,
                            const struct reader_set *readers)
{
    uint64_t each = census->settings.hot_readers;
    if (!chunk || each == 0 || chunk->live == 0 || chunk->erasure.is_fragment ||
        chunk->erasure.striped || policy_is_coded(chunk->policy))
        return 0;
    unsigned asked = MIN(reader_set_count(readers) / (unsigned)each, COPIES_MAX);
    return asked > policy_copies(chunk->policy, census->settings.copies) ? asked : 0;
}

/* True if it is no longer worth watching. */
static gboolean end_period(void *key, void *value, void *context)
{
    (void)value;
    struct heat *heat = key;
    struct census *census = context;
    struct chunk *chunk = chunk_find(census, heat->chunk);
    memmove(heat->asked + 1, heat->asked, PERIODS_KEPT - 1);
    heat->asked[0] = (uint8_t)count_asked(census, chunk, &heat->readers);
    heat->readers = (struct reader_set){0};
    uint8_t most = 0, before = heat->copies;
    for (size_t i = 0; i < PERIODS_KEPT; i++)
        most = MAX(most, heat->asked[i]);
    if (before > 0 || census->counts.hot < HOT_MAX)
        heat->copies = CLAMP(before, MIN(heat->asked[0], heat->asked[1]), most);
    census->counts.hot += (uint64_t)((heat->copies > 0) - (before > 0));
    if (chunk && (heat->copies > 0 || before > 0))
        chunk_touch(census, chunk);
    return heat->copies == 0 && heat->asked[0] == 0;
}

void heat_review(struct census *census)
{
    if (census->now < census->heat_due)
        return;
    const struct cluster_settings *settings = &census->settings;
    census->heat_due =
        census->now + MAX(settings->hot_time_ms / 2, 3 * settings->heartbeat_interval_ms);
    g_hash_table_foreach_remove(census->heat, end_period, census);
}

unsigned heat_copies(const struct census *census, const struct chunk *chunk)
{
    if (census->counts.hot == 0 || policy_is_coded(chunk->policy) || pressure_is_on(census))
        return 0;
    const struct heat *heat = g_hash_table_lookup(census->heat, &chunk->id);
    return heat ? heat->copies : 0;
}

void heat_answer(const struct census *census, const struct server *server, struct arena *arena,
                 struct heartbeat_reply *reply)
{
    GHashTableIter iter;
    void *key = NULL;
    reply->count_ms = census->settings.hot_readers ? census->settings.hot_time_ms / 6 : 0;
    g_hash_table_iter_init(&iter, census->heat);
    while (census->counts.hot > 0 && g_hash_table_iter_next(&iter, &key, NULL)) {
        const struct heat *heat = key;
        struct chunk *chunk = heat->copies ? chunk_find(census, heat->chunk) : NULL;
        if (chunk && copy_find(chunk, server))
            *ARENA_PUSH(arena, reply->hot) =
                (struct hot_chunk){chunk->id, health_tally(census, chunk).confirmed};
    }
}
