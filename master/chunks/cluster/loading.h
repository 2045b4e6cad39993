/* Fills the census from the store while the master serves.
 *
 * 1. Whatever a commit, a report or a reader names is loaded at once, out of turn. So a copy of a
 *    chunk that the census lacks is still an orphan.
 * 2. Sums over all chunks are too low meanwhile. The census counts that as one more server of whose
 *    copies it knows nothing, which holds back all that rests on them. */
#pragma once

#include <stdatomic.h>

#include "common/wire/messages.h"

struct cluster;

struct loading {
    atomic_bool unfinished; /* as the census's `loading`, for those without the lock */
    uint64_t next_id;       /* only loading_step uses this */
    GHashTable *changed;    /* with the lock: the ids that commits have told of meanwhile */
};

/* These are called without the lock. */

/* Loads the servers, the open chunks, and one batch of the others. */
int loading_begin(struct cluster *cluster, struct error *error);
/* One more batch, while it is unfinished. After an error it may be tried again. */
int loading_step(struct cluster *cluster, struct error *error);
/* `ids` points to the first of `count`, which are `stride` bytes apart. */
void loading_fetch(struct cluster *cluster, const uint64_t *ids, size_t count, size_t stride);

void loading_note_change(struct cluster *cluster, uint64_t id); /* with the lock */
void loading_clear(struct loading *loading);
