#include "chunkd/store/tombstones.h"

#include <glib.h>

#include "common/env/clock.h"

struct tombstone {
    uint64_t chunk, until_ms;
    struct tombstone *next;
};

struct tombstones {
    pthread_mutex_t lock; /* guards the rest */
    GHashTable *set;      /* of struct tombstone, by chunk */
    struct tombstone *oldest, *newest;
};

struct tombstones *tombstones_new(void)
{
    struct tombstones *tombstones = g_new0(struct tombstones, 1);
    pthread_mutex_init(&tombstones->lock, NULL);
    tombstones->set = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL);
    return tombstones;
}

void tombstones_free(struct tombstones *tombstones)
{
    g_hash_table_destroy(tombstones->set);
    pthread_mutex_destroy(&tombstones->lock);
    g_free(tombstones);
}

static void drop_old(struct tombstones *tombstones)
{
    for (uint64_t now_ms = clock_ms();
         tombstones->oldest && tombstones->oldest->until_ms < now_ms;) {
        struct tombstone *old = tombstones->oldest;
        tombstones->oldest = old->next;
        g_hash_table_remove(tombstones->set, old);
    }
}

void tombstones_add(struct tombstones *tombstones, uint64_t chunk, uint64_t until_ms)
{
    pthread_mutex_lock(&tombstones->lock);
    drop_old(tombstones);
    if (!g_hash_table_contains(tombstones->set, &chunk)) {
        struct tombstone *new = g_new(struct tombstone, 1);
        *new = (struct tombstone){chunk, until_ms, NULL};
        *(tombstones->oldest ? &tombstones->newest->next : &tombstones->oldest) = new;
        tombstones->newest = new;
        g_hash_table_add(tombstones->set, new);
    }
    pthread_mutex_unlock(&tombstones->lock);
}

bool tombstones_have(struct tombstones *tombstones, uint64_t chunk)
{
    pthread_mutex_lock(&tombstones->lock);
    bool have = g_hash_table_contains(tombstones->set, &chunk);
    pthread_mutex_unlock(&tombstones->lock);
    return have;
}
