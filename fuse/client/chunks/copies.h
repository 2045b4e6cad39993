/* Where chunks are, which servers have failed us lately, and fetching slices from the best copy. */
#pragma once

#include "common/wire/geometry.h"
#include "fuse/client/chunks/grant.h"

/* The slices in which this client reads the chunk. */
struct geometry copies_geometry(const struct chunks *chunks, uint64_t chunk);

void copies_learn(struct chunks *chunks, const struct chunk_map *map);
void copies_learn_chain(struct chunks *chunks, const struct chunk_lease *lease);
void copies_learn_extents(struct chunks *chunks, const struct op_commit *committed);
uint64_t copies_known_length(struct chunks *chunks,
                             uint64_t chunk); /* at least this is committed */

/* 0 unless the chunk is known to be encoded. Each encoding has fragments of its own. */
uint64_t copies_first_fragment(struct chunks *chunks, uint64_t chunk);

/* How many slices to fetch at a time, at most. For an encoded chunk that is whole rows, and more of
 * them, since each fetch is split over its fragments. */
uint32_t copies_fetch_slices(struct chunks *chunks, uint64_t chunk);

/* As given, or else that of the nearest server if others are distant; NULL if neither. */
const char *copies_own_zone(struct chunks *chunks, struct arena *arena);
/* Whether the nearest copy is known to be at another site. */
bool copies_are_distant(struct chunks *chunks, uint64_t chunk);

void copies_note_failure(struct chunks *chunks, const char *address);
void copies_list_failing(struct chunks *chunks, struct op_allocate *allocate, struct arena *arena);

struct slice_range {
    uint64_t chunk;
    uint32_t first, count;
    struct read_grant *grant; /* NULL for the one that covers every chunk */
};

/* Tries each copy once, and adds up the intact slices of all. -E_DAMAGED if every copy answered
 * and some slice is bad in all of them; otherwise -E_UNREACHABLE. After either, the next call asks
 * the master again, and returns -E_SEALED if the chunk is no more. An encoded chunk is read from
 * its fragments, with the same outcomes. -E_GRANT_EXPIRED if a new grant is needed first. */
int copies_fetch(struct chunks *chunks, const struct caller *caller, struct slice_range range,
                 uint8_t *payload);
