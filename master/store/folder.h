/* The master's data folder: its identity, and the store in it. One thread at a time. */
#pragma once

#include "common/disk/data_folder.h"
#include "master/store/store.h"

#define EMPTY_FOLDER_ADVICE                                                                        \
    "If its data folder is empty by mistake, stop it and start it on the cluster's own, or on "    \
    "one made with --recover, or from a backup with --restore"

struct master_folder {
    struct data_folder data;
    struct store *store; /* NULL while the folder is empty */
    const struct store_settings *settings;
};

/* Locks the folder, making it if need be, and opens any store in it. Close it after a failure too.
 * -EINPROGRESS if a restore into it did not finish. Without `settings`, which must outlive it,
 * nobody tends the store.
 *
 * If a store that follows a shared log is too damaged to open, it is set aside for an empty one. */
int master_folder_open(const char *path, const struct store_settings *settings,
                       struct master_folder *folder, struct error *error);
void master_folder_close(struct master_folder *folder);

/* The unsettled_position of its store, which must be open. */
int master_folder_position(struct master_folder *folder, uint64_t *position, struct error *error);

/* The id of the shared log that the store follows; 0 for a single master's. */
uint64_t master_folder_log(const struct master_folder *folder);

/* Notes durably whose the folder is and which log it follows, and opens the store. */
int master_folder_adopt(struct master_folder *folder, uint64_t cluster, uint64_t log,
                        struct error *error);
/* The same, but master_folder_open refuses it until master_folder_adopt has followed. */
int master_folder_begin_restore(struct master_folder *folder, uint64_t cluster,
                                struct error *error);
