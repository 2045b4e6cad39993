/* Group commit. A caller queues its batch; if nobody is committing, it applies all that wait in one
 * transaction itself. So a lone request changes no threads. Thread-safe. */
#pragma once

#include "master/master.h"

enum {
    REQUEST_WAIT_MS = 2000
}; /* how long a request waits for others before it is BUSY */

struct batch {
    const struct change_request *request; /* well-formed; session 0 for the master's own */
    struct arena *arena;
    /* One for each operation. An error that is set beforehand becomes the operation's result,
     * unless it already has one. */
    struct result *results;
    /* May be NULL. Each operation's place in the log, or 0 if it did not run this time. */
    uint64_t *positions;
    const struct warrant *warrant; /* that each operation must keep within */
};

struct committer *committer_new(struct master *master);
void committer_free(struct committer *committer);

/* 0 once every operation has its result, durably. After an error, the first few may have theirs. */
int committer_submit(struct committer *committer, const struct batch *batch, uint64_t until_ms,
                     struct error *error);
