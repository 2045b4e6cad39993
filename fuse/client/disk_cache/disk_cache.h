/* Chunk bytes on a local disk: the mount options cache_dir and cache_size. Those bytes never
 * change, so nothing here can be stale, and whatever goes wrong is a miss.
 *
 * Only the cache's own threads touch the disk, and nobody waits long for them. Thread-safe; it is
 * called without the client's mutex. */
#pragma once

#include <stdbool.h>

#include "fuse/client/disk_cache/span.h"

struct disk_cache;

/* It never fails: until `folder` can be used, everything is a miss. */
struct disk_cache *disk_cache_open(const char *folder, uint64_t size, uint64_t cluster);
/* Gives what is queued a moment to be written. Takes NULL too. */
void disk_cache_close(struct disk_cache *cache);

/* Returns a buffer of the span's size, for g_free, and sets `have[i]` for each slice that is in it.
 */
uint8_t *disk_cache_read(struct disk_cache *cache, const struct span *span, bool *have);

/* Queues a copy of `payload`. False if the cache is out of use or too slow. A full cache may refuse
 * it later, unless it is `forced`: then this waits, and is true only once the bytes are stored. */
bool disk_cache_write(struct disk_cache *cache, const struct span *span, const uint8_t *payload,
                      bool forced);

struct disk_cache_counts {
    uint64_t hit_bytes, miss_bytes;
    uint64_t bytes;  /* that it takes */
    uint64_t faults; /* damaged slices, and calls that failed or took too long */
};

struct disk_cache_counts disk_cache_count(struct disk_cache *cache); /* never waits for the disk */
