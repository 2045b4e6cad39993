/* What the fragments of a stripe add up to. Nothing here changes the census. */
#pragma once

#include "master/chunks/census/health.h"
#include "master/chunks/census/stripes.h"

/* For each fragment, the copy that the stripe relies on, or NULL. No two share a host. */
struct seating {
    struct copy *copies[FRAGMENTS_MAX];
    unsigned count;
};

void stripe_seat(const struct census *census, const struct stripe *stripe, copy_test counts,
                 struct seating *seating);

/* Every fragment is confirmed, on a host of its own. */
bool stripe_is_confirmed(const struct census *census, const struct stripe *stripe);

/* Of fragments on live servers. */
struct stripe_tally {
    unsigned present; /* in any state */
    unsigned whole;
    enum chunk_health health;
    struct spare spare;
};

struct stripe_tally stripe_tally(const struct census *census, const struct stripe *stripe);

/* The stripe that readers and jobs should use: NULL if the chunk has none, or if too much of it is
 * away while a copy is still there. */
const struct stripe *stripe_to_read(const struct census *census, struct chunk *whole);
