/* Private to this folder: what disk_cache.c, which reads, shares with filler.c, which writes. */
#pragma once

#include <pthread.h>

#include "fuse/client/disk_cache/block_file.h"
#include "fuse/client/disk_cache/disk_cache.h"
#include "fuse/client/disk_cache/keeping.h"

enum {
    CACHE_READERS = 8,
    CACHE_PATIENCE_MS = 500, /* after which the chunkservers are the better bet */
};

/* An open folder. It is counted, since the filler may replace it under a reader. */
struct cache_home {
    struct block_folder folder;
};

struct cache_write {
    struct span span; /* in one block */
    bool forced;
    enum {
        WRITE_UNWATCHED, /* so the filler frees it */
        WRITE_AWAITED,
        WRITE_STORED,
        WRITE_FAILED
    } state;
    uint8_t payload[];
};

struct disk_cache {
    char *parent, *path; /* cache_dir, and this user's folder in it for this cluster */
    uint64_t size, cluster;
    pthread_t filler, readers[CACHE_READERS];

    pthread_mutex_t mutex; /* guards the rest */
    pthread_cond_t to_read, to_write, done;
    struct cache_home *home; /* NULL while the folder cannot be used */
    bool opening;            /* and has not been tried yet */
    bool owned;              /* this mount fills it, and no other */
    bool listed;             /* `keeping` knows all its files */
    struct keeping *keeping;
    GQueue reads, writes;
    size_t write_bytes;  /* queued, or being written */
    unsigned late_reads; /* that have been given up, and are still on the disk */
    bool late_writes;    /* someone has given up waiting, and the queue has not drained since */
    unsigned threads;    /* that have not ended */
    bool stopping;
    struct disk_cache_counts counts;
};

void *filler_run(void *cache);
void cache_home_release(struct cache_home *home); /* takes NULL too; without the mutex */
