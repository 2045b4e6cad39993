/* A lock for each chunk. No two chunks share one, so a disk that hangs holds up only its own.
 * Whoever holds a lock counts as a call on one disk: see disk_timing.h. Thread-safe. */
#pragma once

#include "chunkd/store/disk.h"

struct chunk_locks *chunk_locks_new(void);
void chunk_locks_free(struct chunk_locks *locks);

bool chunk_locks_take(struct chunk_locks *locks, uint64_t id, bool wait);
/* By the holder: it works on this disk from now on, or on none. */
void chunk_locks_turn_to(struct chunk_locks *locks, uint64_t id, struct disk *disk);
void chunk_locks_give_back(struct chunk_locks *locks, uint64_t id);

struct disk *chunk_locks_disk(struct chunk_locks *locks, uint64_t id); /* of the holder, or NULL */
