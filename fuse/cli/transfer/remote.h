/* The cluster's namespace as the calling user sees it. This does what the kernel does for a mount:
 * it follows paths and symlinks, and checks permissions. */
#pragma once

#include "fuse/cli/transfer/transfer.h"

/* What a TARGET names. */
struct remote_file {
    struct attr attr;   /* its `ino` is 0 if the last name does not exist */
    struct attr parent; /* with `name` */
    const char *name;   /* NULL for a root, and for a path that ends in . or .. */
    bool slash;         /* the TARGET ends in one, so it must be a directory */
    uint64_t cluster;
};

enum remote_flags {
    REMOTE_FOLLOW = 1,       /* a symlink at the end */
    REMOTE_MAY_LACK = 2,     /* the last name */
    REMOTE_TO_CHANGE = 4,    /* so not through a read-only mount */
    REMOTE_MAKE_PARENTS = 8, /* as mkdir -p does */
};

/* For the first thread. Opens a session with that cluster, in place of one with another. */
int remote_find(struct transfer *transfer, const char *text, unsigned flags,
                struct remote_file *file, struct error *error);
/* Waits for the crew, and ends the session. */
void remote_disconnect(struct transfer *transfer);

/* A name that does not exist gives an `ino` of 0. */
int remote_lookup(struct transfer *transfer, uint64_t parent, const char *name, struct attr *attr);

/* `wanted` is of R_OK, W_OK and X_OK. */
int remote_check_access(struct transfer *transfer, const struct attr *inode, uint32_t wanted,
                        struct error *error);
/* Whether the user may make a name in the directory, or take it from `occupant`. */
int remote_check_name(struct transfer *transfer, const struct attr *directory,
                      const struct attr *occupant, struct error *error);

/* Enters the new directory. */
int remote_make_directory(struct transfer *transfer, const struct attr *parent, const char *name,
                          uint32_t mode, struct attr *made, struct error *error);

/* Gets each entry but . and .., entered, with a name that is safe as one part of a local path. */
typedef void (*remote_visitor)(void *context, const char *name, const struct attr *attr);
int remote_list(struct transfer *transfer, const struct attr *directory, remote_visitor visit,
                void *context, struct error *error);
