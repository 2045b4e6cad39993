/* What snapshots, drafts and the trash do with names, beyond the operations of names.c. */
#pragma once

#include "master/state/apply.h"

enum {
    LINKS_MAX = 65000
};

/* Adds an inode with no name and no contents, and otherwise like `model`, xattrs included. */
int names_imitate(struct apply *apply, const struct inode_row *model, struct inode_row *inode);

/* Gives an inode one more name, or its first, and saves it. A directory must be new. */
int names_adopt(struct apply *apply, uint64_t parent, const char *name, struct inode_row *inode);

/* Makes an orphan of an inode that the trash, a restore or a session has kept without a name. */
void names_abandon(struct apply *apply, struct inode_row *inode, const struct orphan_row *last);
