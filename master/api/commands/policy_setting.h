/* From the words of `gfsfs policy` to the operation that sets them. */
#pragma once

#include "master/api/api.h"

/* Applies them to the policy that is in force, and refuses an outcome that the cluster cannot meet.
 * Fills in the policy of `op`, in the exchange's arena. */
int policy_setting_prepare(struct http_exchange *exchange, const struct policy_request *request,
                           struct op_set_policy *op);
