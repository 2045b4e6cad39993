/* A daemon's command line, which only a supervisor runs:
 *
 *   gfsfs daemon mount ARGUMENT...      with the arguments of `gfsfs mount`
 *   gfsfs daemon fstab SOURCE DIR LIST...      with the -o lists that mount(8) gave
 *
 * They are read again at a restart or a reload. Otherwise the daemon has its options from the
 * description in struct mount_state. */
#pragma once

#include <stdbool.h>

bool mount_serve_is_meant(int argc, char **argv);
int mount_serve_run(int argc, char **argv);
