/* The kernel's table of mounts. Reading it enters no mount, so it never waits for a cluster. */
#pragma once

#include <stdbool.h>
#include <sys/types.h>

#include "common/base/arena.h"
#include "common/base/error.h"

struct mount_entry {
    dev_t device;
    const char *point;
    const char *source;
    const char *options; /* of this mount point: "rw,nosuid,relatime" */
    bool is_gfsfs;
};

struct mount_table {
    struct mount_entry *entries;
    size_t entries_count;
};

int mount_table_read(struct arena *arena, struct mount_table *table, struct error *error);
/* `text` is in the form of /proc/self/mountinfo. */
void mount_table_parse(const char *text, struct arena *arena, struct mount_table *table);

/* The gfsfs mount that is uppermost at the canonical path `point`, or NULL. */
const struct mount_entry *mount_table_at(const struct mount_table *table, const char *point);
/* A gfsfs mount of `device`, or NULL. */
const struct mount_entry *mount_table_of(const struct mount_table *table, dev_t device);

/* The canonical form of `path`. If that is a mount point, the mount is not entered. */
int mount_table_canonical(const char *path, struct arena *arena, const char **canonical,
                          struct error *error);
