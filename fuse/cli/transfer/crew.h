/* Works through a tree on many threads, so that small files share the cluster's flushes.
 *
 * One thread walks the tree, and makes an item for each name. An item is finished when its last
 * reference goes: a file's by a thread of the crew, and a directory's after all that is in it. */
#pragma once

#include <sys/stat.h>

#include "fuse/cli/transfer/transfer.h"

struct item {
    struct transfer *transfer;
    struct item *parent; /* NULL for the one that stands for the directory of an operand */
    unsigned depth;
    char *remote_name, *local_name; /* in the parent */
    char *remote_path, *local_path; /* for messages */
    struct attr attr;               /* in the cluster; its `ino` is 0 while there is nothing */
    bool entered;                   /* so it is forgotten with the item */
    bool fresh;                     /* a directory that this run has made */
    struct stat status;             /* of the local file */
    int fd;                         /* of a local directory; closed with the item */
    const char *verb;               /* for "cannot VERB PATH" */
    bool from_local;                /* that PATH is the local one */
    /* May be NULL, and is left out once the transfer stops. */
    int (*finish)(struct item *item, struct error *error);

    atomic_bool incomplete; /* something in it has failed */
    atomic_uint references;
    unsigned weight;
};

struct crew *crew_new(void);
void crew_free(struct crew *crew);
/* Takes the reference. Waits while the crew is busy; large files leave room for few others. */
void crew_submit(struct item *item, uint64_t bytes);
void crew_wait(struct crew *crew);

/* An operand, with a parent that has `directory` and `fd`, which may be AT_FDCWD. `model` gives the
 * transfer, the verb, and the names and paths, which are copied. */
struct item *item_new_top(const struct item *model, const struct attr *directory, int fd);
struct item *item_new_child(struct item *parent, const char *name);
void item_release(struct item *item);

/* As transfer_report, and the directories above become incomplete. */
void item_report(struct item *item, int code, const struct error *error);

/* For a directory: -ELOOP if it is so deep that the walk must not enter it. */
int item_check_depth(const struct item *item, struct error *error);
/* Whether the open local directory is the cluster's directory `ino`, seen through a mount. */
bool item_is_same_directory(const struct item *local, uint64_t ino);
const struct item *item_top(const struct item *item);
