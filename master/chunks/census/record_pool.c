#include "master/chunks/census/record_pool.h"

#include <string.h>

enum {
    BLOCK_RECORDS = 1024
};

/* The sanitizer must see each record come and go. */
#ifdef __SANITIZE_ADDRESS__
static const gboolean POOLED = FALSE;
#else
static const gboolean POOLED = TRUE;
#endif

void record_pool_give(struct record_pool *pool, void *record)
{
    if (!POOLED) {
        g_free(record);
        return;
    }
    memcpy(record, &pool->spare, sizeof pool->spare);
    pool->spare = record;
}

void *record_pool_take(struct record_pool *pool, size_t size)
{
    if (!POOLED)
        return g_malloc0(size);
    if (!pool->spare) {
        char *block = g_malloc(BLOCK_RECORDS * size);
        pool->blocks = g_slist_prepend(pool->blocks, block);
        for (size_t i = BLOCK_RECORDS; i > 0; i--)
            record_pool_give(pool, block + (i - 1) * size);
    }
    void *record = pool->spare;
    memcpy(&pool->spare, record, sizeof pool->spare);
    return memset(record, 0, size);
}

void record_pool_clear(struct record_pool *pool)
{
    g_slist_free_full(pool->blocks, g_free);
    *pool = (struct record_pool){0};
}
