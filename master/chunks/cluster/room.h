/* The cluster's room: how much there is, and waiting for more. Thread-safe.
 *
 * Room comes back in stages, and each has its own thread:
 *
 *   trash -> orphans -> dead bytes -> empty chunks -> deleted copies -> a heartbeat
 *
 * A writer that finds no room waits while any stage holds something, or copies can be moved to
 * hosts whose room is stranded (balance.h). It fails once neither is so.
 * Before that, and before the trash goes for its sake, it has the holds of backups cut short. */
#pragma once

#include "master/chunks/cluster/cluster.h"

/* As `df` shows it: what can be reclaimed counts as free. It fills in all but `inodes`, and `use`
 * unless that is NULL. False while servers are away, so that the figures may be too low. */
bool room_measure(struct cluster *cluster, struct space *space, struct space_use *use);

/* In bytes that can be written now, each with the default number of copies. The room that is kept
 * for fallocate is still in them. */
struct room_outlook {
    uint64_t reported;    /* free, by the latest heartbeats */
    uint64_t sure;        /* less what has been committed and may not be in those */
    uint64_t tight_below; /* with less, the room may be spread too thin for a long append */
    uint64_t chunk_bytes;
    uint32_t copies, hosts; /* as in credit_terms */
    bool known;             /* enough chunkservers are there that a lack of room is real */
};
struct room_outlook room_look(struct cluster *cluster, uint32_t policy);
/* For the default policy, without waiting for the lock. If that is taken, it yields the room as it
 * last was, less all that may have been committed since. Other policies have no less. */
struct room_outlook room_glance(struct cluster *cluster);
void room_review(
    struct cluster *cluster); /* with the lock: renews what room_glance falls back on */

struct room_need {
    uint64_t bytes;
    uint32_t policy;
    bool preallocated; /* they may take the room that is kept for fallocate */
};
/* Hold no transaction for these. The second waits until the bytes are sure to fit. -ENOSPC if they
 * do not, and no room is on its way. -E_BUSY at `until_ms`. */
bool room_lacks(struct cluster *cluster, const struct room_need *need);
int room_await(struct cluster *cluster, const struct room_need *need, uint64_t until_ms);

/* Mounts are slow to return so much credit, so the cleaner is to make room beside it. */
void room_note_withheld(struct cluster *cluster, uint64_t bytes);

/* For the trash: the bytes that it is to give up now, and word that it has given some up, for
 * room or not. */
uint64_t room_trash_wanted(struct cluster *cluster);
void room_note_discard(struct cluster *cluster, uint64_t bytes, bool for_room);

/* From the reaper: so many orphans are open, and all others that there were at the log position
 * `settled` have gone. */
void room_note_orphans(struct cluster *cluster, uint64_t in_use, uint64_t settled);
/* How long an orphan may be kept for a lapsed session: gc_delay, or 0 while room is short. */
uint64_t room_courtesy_ms(struct cluster *cluster);
