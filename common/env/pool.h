/* Threads for tasks that are mostly quick, but of which any may wait for long. While all of its
 * threads are stuck, a pool takes more, so that such tasks do not hold up the others. It always
 * has one thread, so its tasks are run even if it can get no more. Thread-safe.
 */
#pragma once

#include <glib.h>

struct pool_size {
    unsigned usual;
    unsigned most; /* 0: it never has more than usual */
};

struct pool *pool_new(GFunc work, void *context, struct pool_size size);
void pool_free(struct pool *pool); /* waits for every task */
void pool_push(struct pool *pool, void *task);
