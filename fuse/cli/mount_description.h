/* A mount's options in force, as the text in struct mount_state. */
#pragma once

#include "fuse/cli/mount_options.h"

const char *mount_describe(const struct mount_options *options, struct arena *arena);
/* `options` must be zeroed. It passes over those that this build does not have. */
int mount_read_description(const char *description, struct arena *arena,
                           struct mount_options *options, struct error *error);

/* Refuses what only a new mount can change. `lists` are the -o lists of all restarts. */
int mount_check_change(const struct mount_options *before, const struct mount_options *after,
                       const char *lists, struct error *error);
