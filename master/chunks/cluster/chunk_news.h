/* What commits have changed, on its way to the census.
 *
 * The committing thread leaves it here, so that it never waits for the cluster's lock. Whoever gets
 * that lock takes the news in first, and so sees every commit that has been answered. */
#pragma once

#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>

#include "master/chunks/census/id_queue.h"

struct cluster;

struct chunk_news {
    _Atomic uint64_t position; /* all news up to it has been left */
    atomic_bool any;           /* in `queue` */
    atomic_bool has_gaps;      /* `unread` is not empty */
    /* Bytes on a disk that chunks have grown by in this term: at most, and by the news taken in. */
    _Atomic uint64_t growth_bound;
    uint64_t growth; /* with the cluster's lock */

    pthread_mutex_t mutex; /* guards `queue` */
    GQueue queue;

    /* The committing thread's: */
    bool holds_are_current, policies_are_current;
    uint64_t next_policy;   /* the first row of TABLE_POLICIES that has not been read */
    struct id_queue unread; /* chunks whose changed rows could not be read */
};

void chunk_news_init(struct chunk_news *news);
void chunk_news_clear(struct chunk_news *news);

void chunk_news_take(struct cluster *cluster); /* with the lock */
