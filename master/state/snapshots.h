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
