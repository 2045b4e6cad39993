/* Why the places of a policy cannot be filled, in words for an administrator. */
#pragma once

#include "master/chunks/census/places.h"

/* Before a policy is set. -EINVAL if the cluster's members could not meet it even if all were up
 * and empty. */
int shortfalls_check(struct census *census, uint32_t policy, const struct policy_row *row,
                     struct error *error);

/* Before a drain. -EINVAL if the policy of some chunk needs what is to go, now or at a later age.
 */
int shortfalls_check_departure(const struct census *census, struct departure departure,
                               struct error *error);

/* Whether some place is full, down or gone now. `reason` may be NULL. */
bool shortfalls_explain(const struct census *census, uint32_t policy, struct error *reason);
