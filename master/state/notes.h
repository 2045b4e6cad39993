/* What operations write into the log for `gfsfs watch`. Paths are noted as they are at the time,
 * because a watcher reads them later. While nobody watches, these do nothing. */
#pragma once

#include "master/state/apply.h"

/* A change to a name that the inode has, or had until just now. Returns the note, or NULL. */
struct change_note *notes_add(struct apply *apply, const char *kind, uint64_t parent,
                              const char *name, const struct attr *inode);

/* Before the directory that moves is saved. */
void notes_add_rename(struct apply *apply, const struct op_rename *rename,
                      const struct attr *inode);

/* A change to the inode itself, under each of its first few names. */
void notes_add_inode(struct apply *apply, const char *kind, const struct inode_row *inode);
