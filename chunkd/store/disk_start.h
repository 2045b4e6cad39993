/* How a start gets past a disk that hangs. One thread at a time. */
#pragma once

#include "chunkd/store/disk_set.h"

/* A *scout* is a thread that reads and flushes a folder, before the start itself touches it. It
 * changes nothing. It also waits for a stopped server that is still stuck in the folder. */
void disk_start_scout(struct disk_set *set, const char *path);
/* Sends a scout if there is none, and waits for it until it has had the set's timeout. */
bool disk_start_answers(struct disk_set *set, const char *path);
/* Whether a DISK_LATE has answered since. It does not wait. */
bool disk_start_has_returned(const struct disk_set *set, const struct disk *disk);
void disk_start_await_return(const struct disk_set *set); /* of any DISK_LATE */

/* For a disk that is open. Does `work`, and takes the disk out as hung if the set's timeout passes
 * without its end or another chunk. The work then goes on, as a call to the disk, so `context` must
 * last until the disk is idle. The last disk in service is waited for. */
void disk_start_attempt(struct disk_set *set, struct disk *disk,
                        void (*work)(void *context, struct disk *disk), void *context);
