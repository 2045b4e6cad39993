/* Which directories are the ends of mirrors, and what others may not do to them. The operation
 * that changes them is in mirror/. */
#pragma once

#include "master/state/apply.h"

/* The destination that the inode is, or has a name below; or 0. */
uint64_t mirrors_around(struct txn *txn, uint64_t ino);

/* A rollback gives files new inodes, so it ends with a second snapshot of its round: the twin. */
const char *mirrors_twin_name(const char *round, struct arena *arena);
/* The snapshot that later changes of the directory are counted from: the twin, if there is one. */
int mirrors_find_base(struct txn *txn, uint64_t directory, const char *round, struct arena *arena,
                      struct snapshot_row *row, struct error *error);

/* The id of a snapshot that a mirror takes. It tells those from a user's, whatever their names. */
uint64_t mirrors_snapshot_id(const char *name);
/* False unless there is such a snapshot, and a mirror took it. */
bool mirrors_find_own(struct txn *txn, uint64_t directory, const char *name, struct arena *arena,
                      struct snapshot_row *row);
/* The names of the directory's snapshots that mirrors took, oldest first. Returns how many. */
size_t mirrors_list_snapshots(struct txn *txn, uint64_t directory, bool twins, struct arena *arena,
                              const char ***names);
/* Whether a mirror could not go on without this snapshot. */
bool mirrors_need_snapshot(struct txn *txn, uint64_t directory, const char *name);

/* After an operation has succeeded: an error if it has changed a destination, or has deleted a
 * snapshot that is needed. It goes by the effects, so it holds for every operation of a session. */
int mirrors_check_effects(struct apply *apply, const struct op *op);
