/* Reading a whole chunk to see whether it is sound. */
#pragma once

#include "chunkd/store/chunk_store.h"

struct chunk_check {
    /* If given: the SHA-256 of `slices` slices. A copy of that length is marked by it. */
    struct bytes expected;
    uint32_t slices;
    uint64_t id;
    bool from_disk;              /* bypass the page cache */
    uint64_t yield_until_ms;     /* until then it is slow while reads and appends are served */
    uint8_t sha256[SHA256_SIZE]; /* out, for a sound sealed chunk */
};

/* Puts the damage, or else a sealed chunk's SHA-256, into the index. Returns 0, -E_DAMAGED,
 * -ENOENT, -EIO or what caller_check does. A bad header counts as slice 0. Of a chunk that is still
 * growing, only the part before the first missing append is read. */
int chunk_check_run(struct chunk_store *store, struct chunk_check *check,
                    const struct caller *caller, struct error *error);
