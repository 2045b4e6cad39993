/* The thread that moves chunks between the disks of this server: off one that is read-only or
 * draining, and from the fullest to the emptiest of a tier while they are far apart. The master
 * sees only a new report of the same copy. What cannot be moved off a disk here is handed over to
 * the master.
 */
#pragma once

#include "chunkd/jobs/disk_watcher.h"
#include "chunkd/jobs/job_context.h"

/* Set the first two. */
struct disk_mover {
    struct job_context *server;
    const struct disk_orders *orders;
    pthread_t thread;
    uint64_t cursor; /* the last chunk that it has come to */
};

void disk_mover_start(struct disk_mover *mover);
void disk_mover_join(struct disk_mover *mover); /* after the server's `stopping` is stopped */

/* Seals a copy on a read-only disk, by moving so many slices of it to another. -EROFS if none has
 * room. */
int disk_mover_seal(struct chunk_store *store, uint64_t id, uint32_t slices,
                    const struct caller *caller, struct error *error);

/* The job "shift". -ENOSPC if no disk of that tier has room. */
int disk_mover_shift(struct chunk_store *store, const struct job *job, const struct caller *caller,
                     struct error *error);
