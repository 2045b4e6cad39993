/* Mounting on behalf of mount(8). */
#pragma once

#include <stdbool.h>

/* Whether the program was run as mount.fuse.gfsfs or mount.gfsfs, or as mount.fuse3 runs it:
 * `gfsfs SOURCE DIR -o OPTIONS`. */
bool mount_helper_is_meant(int argc, char **argv);

/* Returns one of mount(8)'s exit statuses. */
int mount_helper_run(int argc, char **argv);
