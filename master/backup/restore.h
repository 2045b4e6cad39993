/* Makes a data folder from a backup, or from any other store of the past. */
#pragma once

#include "master/store/folder.h"

/* The folder `path` must be empty or missing, and stays so if the backup is damaged. */
int restore_run(const char *path, const char *backup, struct image_head *head, struct error *error);

/* As master_folder_open, for one that is empty, missing, or left by a restore that did not finish.
 */
int restore_open_folder(const char *path, struct master_folder *folder, struct error *error);

/* What lies between a store of the past and the cluster. */
struct restore_gap {
    struct timespec since;
    uint64_t position; /* the highest that the cluster is known to have reached; may be 0 */
    bool brief;        /* a few seconds of changes, and no newer store is to be expected */
};

/* Makes the store in the transaction of an import fit to serve the cluster again. */
int restore_cross(struct txn *txn, const struct restore_gap *gap, struct error *error);
