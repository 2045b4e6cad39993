/* Snapshots as users know them, by directory and name. store/history.h keeps their contents. */
#pragma once

#include "master/state/apply.h"
#include "master/store/history.h"

/* -ENOENT if the directory has none of that name. */
int snapshots_find(struct txn *txn, uint64_t directory, const char *name, struct arena *arena,
                   struct snapshot_row *row, struct error *error);
/* Adds the directory's snapshots to the list, oldest first. */
void snapshots_list(struct txn *txn, uint64_t directory, struct arena *arena,
                    struct snapshot_list *list);
struct snapshot_info snapshots_describe(struct txn *txn, const struct snapshot_row *row);

/* Reads a directory that can have snapshots. */
int snapshots_get_directory(struct apply *apply, uint64_t ino, struct inode_row *directory);
int snapshots_protect(struct apply *apply, uint64_t ino, const char *name, bool protect);
