/* Refusing writes to immutable and append-only files, so that the master need refuse no commit. */
#pragma once

#include "fuse/client/write/file.h"

/* As far as the node shows its flags. */
bool protection_allows_write(const struct node *node, bool appending);
/* For a write that has been paid for. -EPERM, or else no flag can come before its commit. */
int protection_admit_write(struct writer *writer, const struct caller *caller,
                           struct write_file *file, bool appending);
