/* What the routes behind commands have in common. */
#pragma once

#include "common/base/paths.h"
#include "master/api/api.h"
#include "master/confine/reach.h"
#include "master/namespace/access.h"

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
};

/* Checks the directory against the warrant and the actor, and runs `read` on one instant of the
 * store. */
int command_read(struct http_exchange *exchange, const struct reading_order *order,
                 const void *request, void *reply);

/* -EROFS if the directory is in a snapshot. */
int command_check_live(const struct reading *reading);

/* Splits a path that is relative to a directory. It may be empty, but have no "." or "..". */
struct path_parts {
    const char **names;
    size_t names_count;
};
int command_split_path(const char *path, struct arena *arena, struct path_parts *parts,
                       struct error *error);

/* "file", "directory", "symlink" or "special". */
const char *command_type_name(uint32_t mode);
