/* Ends the sessions whose tokens have expired or been revoked. Their leases go at once, since such
 * a mount cannot release them, and is owed no coherence. Thread-safe. */
#pragma once

#include "master/commit/committer.h"

int token_expiry_end_sessions(struct sessions *sessions, struct committer *committer,
                              struct error *error);
