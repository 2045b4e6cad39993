#include "chunkd/api/popularity.h"

#include <pthread.h>

#include "common/base/order.h"
#include "common/env/clock.h"
#include "common/wire/reader_set.h"

enum {
    COUNTED_MAX = 16384, /* in one period. A hot chunk is among the first to be read. */
    REPORTED_MAX = 64,
};

struct tally {
    uint64_t chunk; /* first, since it is the key */
    struct reader_set readers;
    unsigned count;
};

struct popularity {
    pthread_mutex_t lock; /* guards the rest */
    uint64_t count_ms, began_ms;
    GHashTable *tallies;
    GHashTable *hot; /* struct hot_chunk */
};

static GHashTable *new_table(void)
{
    return g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL);
}

struct popularity *popularity_new(void)
{
    struct popularity *popularity = g_new0(struct popularity, 1);
    pthread_mutex_init(&popularity->lock, NULL);
    popularity->tallies = new_table();
    popularity->hot = new_table();
    return popularity;
}

void popularity_free(struct popularity *popularity)
{
    g_hash_table_destroy(popularity->tallies);
    g_hash_table_destroy(popularity->hot);
    pthread_mutex_destroy(&popularity->lock);
    g_free(popularity);
}

uint32_t popularity_note_read(struct popularity *popularity, uint64_t chunk, uint64_t reader)
{
    pthread_mutex_lock(&popularity->lock);
    struct tally *tally = g_hash_table_lookup(popularity->tallies, &chunk);
    if (!tally && popularity->count_ms && g_hash_table_size(popularity->tallies) < COUNTED_MAX) {
        tally = g_memdup2(&(struct tally){.chunk = chunk}, sizeof *tally);
        g_hash_table_add(popularity->tallies, tally);
    }
    if (tally)
        reader_set_add(&tally->readers, reader);
    const struct hot_chunk *hot = g_hash_table_lookup(popularity->hot, &chunk);
    uint32_t copies = hot ? hot->copies : 0;
    pthread_mutex_unlock(&popularity->lock);
    return copies;
}

/* NULL until the period is over. */
static GHashTable *take_tallies(struct popularity *popularity)
{
    GHashTable *tallies = NULL;
    pthread_mutex_lock(&popularity->lock);
    if (clock_ms() - popularity->began_ms >= popularity->count_ms) {
        tallies = popularity->tallies;
        popularity->tallies = new_table();
        popularity->began_ms = clock_ms();
    }
    pthread_mutex_unlock(&popularity->lock);
    return tallies;
}

static int compare_counts(const void *a, const void *b)
{
    return ORDER((*(struct tally *const *)b)->count, (*(struct tally *const *)a)->count);
}

void popularity_report(struct popularity *popularity, struct arena *arena,
                       struct heartbeat *heartbeat)
{
    g_autoptr(GHashTable) tallies = take_tallies(popularity);
    if (!tallies)
        return;
    guint count = 0;
    g_autofree struct tally **all =
        (struct tally **)g_hash_table_get_keys_as_array(tallies, &count);
    for (guint i = 0; i < count; i++)
        all[i]->count = reader_set_count(&all[i]->readers);
    qsort(all, count, sizeof(struct tally *), compare_counts);
    for (guint i = 0; i < MIN(count, REPORTED_MAX) && all[i]->count > 1; i++) {
        const struct reader_set *readers = &all[i]->readers;
        *ARENA_PUSH(arena, heartbeat->popular) = (struct chunk_readers){
            all[i]->chunk, {arena_copy(arena, readers, sizeof *readers), sizeof *readers}};
    }
}

void popularity_obey(struct popularity *popularity, const struct heartbeat_reply *reply)
{
    pthread_mutex_lock(&popularity->lock);
    popularity->count_ms = reply->count_ms;
    g_hash_table_remove_all(popularity->hot);
    for (size_t i = 0; i < reply->hot_count; i++)
        g_hash_table_add(popularity->hot, g_memdup2(&reply->hot[i], sizeof reply->hot[i]));
    pthread_mutex_unlock(&popularity->lock);
}
