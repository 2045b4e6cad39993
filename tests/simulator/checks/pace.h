/* That one slow or hung part of a chunkserver is named, and does not set the cluster's pace. For a
 * fiber of the observer, which uses a mount of its own. */
#pragma once

#include "tests/simulator/world/node.h"

struct pace_check *pace_check_prepare(void); /* before the fault */
/* `lag` is the least that a call to the part takes. Chains are expected to leave it only if they
 * have a `spare` place to go to. Frees the check. */
void pace_check_run(struct pace_check *check, const struct node *victim, uint64_t lag, bool spare);
