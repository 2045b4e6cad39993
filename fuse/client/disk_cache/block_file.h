/* The files of the disk cache, in a folder that is open as `folder`. Every call may block. */
#pragma once

#include <stdbool.h>

#include "fuse/client/disk_cache/span.h"

struct block_folder {
    int fd;
    uint64_t cluster;
};

/* Each span lies in one block. Sets `have[i]` for each slice that is there and intact, and counts
 * those that are there and are not. -ENOENT if the block has no file. */
int block_file_read(struct block_folder folder, const struct span *span, uint8_t *payload,
                    bool *have, uint32_t *damaged);
/* `*bytes` is what the file takes afterwards. After a failure it has been removed, if it can be.
 * What is blank in `payload` may be filled in. */
int block_file_write(struct block_folder folder, const struct span *span, uint8_t *payload,
                     uint64_t *bytes);
void block_file_remove(struct block_folder folder, struct block_id id);

uint64_t block_file_growth(const struct span *span); /* by a write, at most */

/* False for a name that is not a block's. */
bool block_file_identify(struct block_folder folder, const char *name, struct block_id *id,
                         uint64_t *bytes);
