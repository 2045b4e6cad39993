/* The second phase of a write: telling the master where a file's stored parcels are. A file has one
 * commit in flight, and bytes are sent again only after a definite refusal. */
#pragma once

#include "common/env/caller.h"
#include "common/wire/messages.h"

struct client;
struct file;

/* A change of attributes that waits for the file's last commit, to share its request and flush. */
struct rider {
    uint64_t serial; /* 0 if there is none */
    struct op_setattr setattr;
    bool done;
};

/* Commits the file's writes, as parcels_commit does. `*done` says whether `setattr`, which must not
 * change the size, was applied after them. */
int commit_with_setattr(struct client *client, const struct caller *caller, struct file *file,
                        const struct op_setattr *setattr, bool *done);

/* If the file has something to commit and no commit under way, returns a reference to it, which
 * must be passed to commit_job. */
struct file *commit_claim(struct file *file);
void commit_job(struct client *client, void *claimed);
