/* Operations that are sent at once, in order with what was written and queued before. */
#pragma once

#include "fuse/client/write/file.h"

struct operation_options {
    uint64_t session; /* fail with -E_SESSION_ENDED rather than move on to a new one */
    const struct write_handle *guard; /* fail if it has lost a lock or data */
};

/* Sends one operation, after all that were applied ahead of the master, and brings the cache up to
 * date with it. Returns the operation's own error too. `options` may be NULL. */
int operation_run(struct writer *writer, const struct caller *caller, struct op *op,
                  const struct operation_options *options, struct arena *arena,
                  struct result *result);

/* For an operation that acts on what is committed: first commits what was written to the node,
 * which must be pinned. `guard`, and `number` for the result's, may be NULL. */
int operation_run_after_writes(struct writer *writer, const struct caller *caller,
                               struct node *node, const struct write_handle *guard, struct op *op,
                               uint64_t *number);
