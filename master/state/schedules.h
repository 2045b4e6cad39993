/* The schedules of a directory, and which snapshots are protected.
 *
 * 1. A snapshot belongs to the schedule whose name it records, also if that is set again later.
 * 2. It is protected if it is itself, or if its schedule is. Only an administrator changes either.
 * 3. A schedule deletes its own snapshots, but none that is itself protected.
 * 4. A protected schedule that is ended keeps its row, so that its snapshots stay protected.
 * 5. A schedule takes a snapshot in the operation that makes it run under protection. From then on
 *    its directory cannot be removed, which would end it. */
#pragma once

#include "master/state/apply.h"

enum {
    SCHEDULES_MAX = 16 /* of a directory; it may have as many protected ones beside those */
};

/* In rows and operations, the default schedule has the name "". */
bool schedules_get(struct txn *txn, uint64_t directory, const char *name, struct schedule_row *row);
void schedules_put(struct txn *txn, uint64_t directory, const char *name,
                   const struct schedule_row *row);
/* The name in a key of TABLE_SCHEDULES. */
const char *schedules_name_in(const struct key *key);
/* From that form to the one that users see, and back. */
const char *schedules_shown_name(const char *name);
const char *schedules_stored_name(const char *shown);

/* Adds the directory's schedules to the list. */
void schedules_list(struct txn *txn, uint64_t directory, struct arena *arena,
                    struct snapshot_list *list);
void schedules_drop(struct txn *txn, uint64_t directory);

/* Whether the snapshot is protected through its schedule. */
bool schedules_protect(struct txn *txn, const struct snapshot_row *snapshot);
