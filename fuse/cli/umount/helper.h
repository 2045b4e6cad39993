/* Unmounting on behalf of umount(8). */
#pragma once

#include <stdbool.h>

/* Whether the program was run as umount.fuse.gfsfs or umount.gfsfs. */
bool umount_helper_is_meant(int argc, char **argv);

/* Returns one of umount(8)'s exit statuses. */
int umount_helper_run(int argc, char **argv);
