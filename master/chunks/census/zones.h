/* What the loss of a zone would cost now, and how far the copies in distant zones are behind.
 *
 * A chunk is *behind* while it lacks a copy in a zone that its policy names. If that names none, or
 * has a lag, it is behind while all its copies share a zone and need not. Under a policy that names
 * zones it is *late* once it is behind for longer than the lag, which may be 0. */
#pragma once

#include "master/chunks/census/health.h"
#include "master/chunks/census/places.h"

unsigned zones_bit_of(struct census *census, uint32_t zone);
void zones_review(struct census *census);

/* Counts the chunk as misplaced, behind or exposed, or as none of these. */
void zones_visit(struct census *census, struct chunk *chunk);
void zones_begin_survey(struct census *census,
                        size_t shard); /* before all its chunks are visited */

/* Whether `holders`, the expected copies of a chunk that is not striped, leave a named zone out. */
bool zones_lack_copy(const struct census *census, const struct chunk *chunk,
                     const struct holders *holders);

/* Whether a lag has left them all in one zone, though their places allow another. */
bool zones_await_crossing(const struct census *census, const struct holders *holders);

/* Its chain was kept to one zone, and is still whole, and the lag has not passed. */
bool zones_excuse_short_chain(const struct census *census, const struct chunk *chunk,
                              const struct tally *tally);
/* Only a sealed chunk can be copied. Half of the lag is left for that. */
bool zones_want_seal(const struct census *census, const struct chunk *chunk);

void zones_describe_backlog(const struct census *census, struct placement_status *status);
/* Of the oldest chunk that could not be read without this zone, whether it is behind or not. */
uint64_t zones_sole_age_ms(const struct census *census, unsigned bit);
