/* The extents that point into a chunk, and the policies that their files ask for at its age.
 *
 * An extent that only a snapshot has goes with the safest file in the chunk, but
 * never asks for less than the chunk has. */
#pragma once

#include "master/chunks/compact/layout.h"
#include "master/store/store.h"

struct chunk_users {
    GArray *extents; /* struct file_extent, in order of inode and offset */
    struct chunk_review review;
    bool settled; /* the row says as much already, or is gone */
};

/* The caller frees `extents`, which is empty after a failure. */
int chunk_users_read(struct store *store, uint64_t chunk, uint64_t default_copies,
                     struct chunk_users *users, struct error *error);
