/* A session belongs to the token that opened it, and ends with that token. Thread-safe. */
#pragma once

#include "master/master.h"

/* For a handler whose context is the master. Passes 0 and a session that does not exist. Another
 * token's is -E_SESSION_UNKNOWN, which is also what a mount with new credentials must hear. */
int owners_check(const struct http_exchange *exchange, uint64_t session);

int owners_pass(struct master *master, struct op_pass_session *op, struct error *error);

/* Ends the sessions whose tokens have expired or been revoked. Their leases go at once, since such
 * a mount cannot release them, and is owed no coherence. */
int owners_end_orphaned(struct master *master, struct error *error);
