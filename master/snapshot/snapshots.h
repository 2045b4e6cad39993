/* Snapshots as users know them, by directory and name. store/history.h keeps their contents. */
#pragma once

#include "master/api/api.h"
#include "master/namespace/apply.h"
#include "master/store/history.h"

/* operations.c */

/* -ENOENT if the directory has none of that name. */
int snapshots_find(struct txn *txn, uint64_t directory, const char *name, struct arena *arena,
                   struct snapshot_row *row, struct error *error);
/* Adds the directory's snapshots to the list, oldest first. */
void snapshots_list(struct txn *txn, uint64_t directory, struct arena *arena,
                    struct snapshot_list *list);

/* chores.c */

/* A name that sorts by time, such as 2026-01-31T120000Z after `prefix`. */
const char *snapshots_name_for_now(const char *prefix, struct arena *arena);
/* One step of the directory's restore. A failure that will not pass ends the restore. */
int snapshots_continue_restore(struct master *master, uint64_t directory, struct error *error);
/* One step of each schedule, restore and purge that is due. True if more is due at once. */
bool snapshots_do_chores(struct master *master);
