/* From a name to its inode. */
#pragma once

#include "fuse/client/meta/meta.h"

/* `*ino` is 0 if there is no such name. Otherwise, until the mutex is dropped, the inode has a
 * node. */
int lookup_name(struct meta *meta, const struct caller *caller, uint64_t parent, const char *name,
                uint64_t *ino);
/* 0 unless a lease says which inode has the name. */
uint64_t lookup_peek(struct meta *meta, uint64_t parent, const char *name);
