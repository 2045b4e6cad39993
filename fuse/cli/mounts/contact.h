/* Reaching the supervisors of this machine's mounts. */
#pragma once

#include "fuse/mount/mount_table.h"
#include "fuse/mount/supervision/notes.h"

/* The gfsfs mounts at `points`; or, with none, each mount once, at its first mount point. */
int contact_select(const char *const *points, size_t count, struct arena *arena,
                   struct mount_table *mounts, struct error *error);

/* Returns a socket, and the supervisor's NOTE_STATUS. -EOPNOTSUPP if there is no supervisor. */
int contact_open(const struct mount_entry *mount, struct note *status, struct error *error);

/* `timeout_ms` is as for poll. */
int contact_receive(int socket, int timeout_ms, struct note *note, struct error *error);
