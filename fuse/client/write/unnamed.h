/* Files from O_TMPFILE, which appear whole or not at all. */
#pragma once

#include "fuse/client/write/file.h"

/* Before a link: commits an unnamed file, and fails if it has lost bytes. `node` must be pinned. */
int unnamed_check_whole(struct writer *writer, const struct caller *caller, struct node *node);
