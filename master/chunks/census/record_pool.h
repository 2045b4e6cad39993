/* Records of one size, without the header that malloc would add to each of millions. */
#pragma once

#include <glib.h>

/* Starts zeroed. Its memory is reused, and returned only when it is cleared. */
struct record_pool {
    GSList *blocks;
    void *spare; /* a list through the first word of each record */
};

/* Zeroed. `size` is the same in every call, and a multiple of 8. */
void *record_pool_take(struct record_pool *pool, size_t size);
void record_pool_give(struct record_pool *pool, void *record);
void record_pool_clear(struct record_pool *pool); /* once every record is back */
