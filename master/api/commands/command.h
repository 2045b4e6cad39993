/* What the routes behind commands have in common. */
#pragma once

#include "common/base/paths.h"
#include "master/api/commands/commands.h"
#include "master/state/access.h"
#include "master/state/path_parts.h"
#include "master/state/reach.h"

/* A handler's look at the store, about one directory. */
struct reading {
    struct txn *txn;
    struct arena *arena;
    struct error *error;
    const struct warrant *warrant;
    const struct actor *actor; /* as the warrant maps it */
    struct inode_row directory;
};

struct reading_order {
    uint64_t ino;
    const struct actor *actor;
    uint32_t access; /* that the actor needs on the directory, as in access.h */
    bool flush;      /* first have write-behind mounts commit what they have returned */
    int (*read)(struct reading *reading, const void *request, void *reply);
    const char *path; /* if only what is at this path from the directory need be flushed */
};

/* Checks the directory against the warrant and the actor, and runs `read` on one instant of the
 * store. */
int command_read(struct http_exchange *exchange, const struct reading_order *order,
                 const void *request, void *reply);

/* -EROFS if the directory is in a snapshot. */
int command_check_live(const struct reading *reading);

/* For lists of all that is below the directory: -EPERM unless the actor counts as root. */
int command_check_overseer(const struct reading *reading);
/* Whether this live directory is the reading's, or below it. */
bool command_covers(const struct reading *reading, uint64_t directory);

/* "file", "directory", "symlink" or "special". */
const char *command_type_name(uint32_t mode);
