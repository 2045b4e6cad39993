/* Which blocks the disk cache has, and which it takes in their place. No lock and no I/O.
 *
 * A cache that always takes the newest is emptied by one scan, and gets no hit from passes over a
 * set that is larger than it. So a full cache takes a block only for one that has been read again
 * much less often, after TinyLFU (Einziger, Friedman and Manes, 2017). To tell, it also remembers
 * some blocks that it does not have. */
#pragma once

#include <stdbool.h>

#include "fuse/client/disk_cache/span.h"

struct keeping;

struct keeping *keeping_new(uint64_t limit);
void keeping_free(struct keeping *keeping);

uint64_t keeping_bytes(const struct keeping *keeping);
bool keeping_has(const struct keeping *keeping, struct block_id id);

/* The span lies in one block. */
void keeping_note_read(struct keeping *keeping, const struct span *span);
/* What its file takes now; 0 once it has gone. */
void keeping_note_size(struct keeping *keeping, struct block_id id, uint64_t bytes);

enum verdict {
    VERDICT_TAKE,
    VERDICT_REFUSE,
    VERDICT_EVICT, /* `*victim`, and then ask again */
};

/* Whether the block may grow by `bytes`, if the cache is to take `limit` at most. */
enum verdict keeping_judge(const struct keeping *keeping, struct block_id id, uint64_t bytes,
                           uint64_t limit, bool forced, struct block_id *victim);
