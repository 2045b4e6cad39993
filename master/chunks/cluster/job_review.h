/* What the store knows about jobs, and the census does not. */
#pragma once

#include "master/store/store.h"

/* Adds the SHA-256 that each job is to check, and takes out any delete of a chunk that is unknown
 * only because the store is damaged. Call it without the cluster's lock. */
void job_review_reply(struct store *store, struct heartbeat_reply *reply, struct arena *arena);
