/* Which fragments of one stripe to make, mend, move and drop. Each is to have one copy, on a host
 * of its own, and the racks are to have about as many each. */
#pragma once

#include "master/chunks/census/stripe_health.h"

/* By how close the stripe is to being unreadable; URGENCY_COUNT if it is, and has no copy either.
 */
enum urgency stripe_danger(const struct census *census, const struct stripe *stripe);

/* As repair_urgency and repair_start. */
enum urgency stripe_repair_urgency(const struct census *census, const struct stripe *stripe);
int stripe_repair_start(struct census *census, const struct stripe *stripe, enum urgency urgency);

/* Starts a job for each fragment, of a stripe or a draft, that needs one. Returns as repair_start.
 */
int stripe_repair_fill(struct census *census, const struct stripe *stripe);

void stripe_repair_drop_extras(struct census *census, const struct stripe *stripe);
