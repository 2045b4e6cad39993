/* A session belongs to the token that opened it, and ends with that token. Thread-safe. */
#pragma once

#include "master/leases/sessions.h"

/* Passes 0 and a session that does not exist. Another token's is -E_SESSION_UNKNOWN, which is also
 * what a mount with new credentials must hear. */
int owners_check(struct sessions *sessions, uint64_t id, uint64_t token, struct error *error);

/* Once the operation is durable. */
void owners_passed(struct sessions *sessions, const struct op_pass_session *op);

/* Fills the empty `ids` with the sessions whose tokens have expired or been revoked. */
int owners_list_orphaned(struct sessions *sessions, GArray *ids, struct error *error);
