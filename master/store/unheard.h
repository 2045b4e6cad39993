/* The notes, beside a single master's store, of chunkservers that it has gone on without.
 *
 * An old copy of a store that takes changes while they are away passes the position that they
 * remember. So it keeps the position at which it began to, through any restart, until each calls.
 * One thread at a time. */
#pragma once

#include "master/store/store.h"

struct unheard;

/* `position` is the store's, before this run has changed it. */
int unheard_open(struct store *store, uint64_t position, struct unheard **unheard,
                 struct error *error);
void unheard_free(struct unheard *unheard);

/* The highest position that this store can have told a server before this run. */
uint64_t unheard_limit(const struct unheard *unheard, uint64_t server);
/* Before the first change: notes, durably, those of the servers that have not been heard. */
int unheard_note(struct unheard *unheard, const uint64_t *servers, size_t count,
                 struct error *error);
/* Unless this succeeds, the server must not be told a position. */
int unheard_hear(struct unheard *unheard, uint64_t server, struct error *error);

/* Removes every note in the folder, for a store that will change without keeping them. */
int unheard_discard(const char *folder, struct error *error);
