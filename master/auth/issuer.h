/* Signs the grants of one term, timed by that term's own clock. It never changes, so it needs no
 * lock. */
#pragma once

#include "common/auth/chunk_grant.h"

struct issuer *issuer_new(const struct keys_row *keys, uint64_t term, uint64_t life_ms);
void issuer_free(struct issuer *issuer); /* may be NULL */

/* The grant's life counts from `since_ms`, on clock_ms. */
struct issued_grant issuer_sign(const struct issuer *issuer, struct chunk_grant grant,
                                uint64_t since_ms, struct arena *arena);

/* For a chunkserver. It points into the issuer. */
struct grant_key issuer_key(const struct issuer *issuer);

/* Takes those of earlier terms and of the keys before too, since a commit may outlast a master.
 * -EACCES for all else. */
int issuer_open_receipt(const struct issuer *issuer, const char *text, struct arena *arena,
                        struct chunk_grant *receipt);
