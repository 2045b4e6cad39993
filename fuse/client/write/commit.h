/* The second phase of a write: telling the master where a file's stored buffers are. A file has one
 * commit in flight, and bytes are sent again only after a definite refusal. */
#pragma once

#include "common/env/caller.h"
#include "common/wire/messages.h"

struct writer;
struct write_file;

/* A setattr that is piggybacked on the file's last commit, to share its request and flush. */
struct piggyback {
    uint64_t serial; /* 0 if there is none */
    struct op_setattr setattr;
    bool done;
};

/* The ctime that `stat` has been showing. */
struct timespec commit_time(const struct write_file *file, const struct op_commit *commit);

/* If the file has something to commit and no commit under way, returns a reference to it, which
 * must be passed to commit_job. */
struct write_file *commit_claim(struct write_file *file);
void commit_job(void *context, const struct caller *caller, void *claimed);
