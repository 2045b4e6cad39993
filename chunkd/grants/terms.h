/* The keys and clocks of the latest terms, with which this server checks grants. They are never
 * stored, so a server that has restarted honours nothing until a master has answered it.
 * Thread-safe. */
#pragma once

#include "common/auth/chunk_grant.h"

struct terms *terms_new(void);
void terms_free(struct terms *terms);

/* From the answer to a request that left at `sent_ms`, on clock_ms. The term's clock is taken to
 * have been read right then, so a slow answer makes grants end early, and never late. */
int terms_learn(struct terms *terms, uint64_t term, const struct grant_key *key, uint64_t sent_ms,
                struct error *error);

/* -EACCES for what is no true grant, and -E_GRANT_EXPIRED for one that is out of date, or that
 * cannot be checked. `text` may be NULL. */
int terms_check_grant(struct terms *terms, const char *text, struct arena *arena,
                      struct chunk_grant *grant, struct error *error);

/* Signs as the latest term would now. A key must have been learnt. */
const char *terms_sign(struct terms *terms, struct chunk_grant grant, struct arena *arena);

/* Every grant that exists now is out of date after this long. */
uint64_t terms_longest_life_ms(struct terms *terms);
