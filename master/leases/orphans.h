/* Asks the sessions that know an orphan whether they have it open. Nothing of this is stored, so a
 * new term asks again. One thread at a time. */
#pragma once

#include "master/leases/sessions.h"

struct orphans *orphans_new(struct sessions *sessions);
void orphans_free(struct orphans *orphans);

/* For so long after a session has lapsed, what it may have had open is left alone. 0 at first. */
void orphans_set_grace(struct orphans *orphans, uint64_t grace_ms);
/* Fills in `orphans`: those that the session holds, or has not answered for. Thread-safe. */
void orphans_list_of_session(struct sessions *sessions, struct arena *arena,
                             struct op_end_session *end);

/* Sends events for stored orphans that have had none, but lets only a few thousand go unanswered.
 */
void orphans_announce(struct orphans *orphans, struct txn *txn);

/* The announced orphans that no live session has open, in order. */
void orphans_list_unused(struct orphans *orphans, struct arena *arena, struct op_reap *reap);

/* As of that list: how many were open, and the log position up to which all others were in it. */
void orphans_tell_progress(const struct orphans *orphans, uint64_t *in_use, uint64_t *position);

/* They have been reaped. */
void orphans_forget(struct orphans *orphans, const uint64_t *inodes, size_t count);
