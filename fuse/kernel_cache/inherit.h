/* What a successor must know of the kernel's caches. Of the rest it assumes the worst: that the
 * kernel has each inode's attributes, a name, and pages of no known version. */
#pragma once

#include <stdint.h>

struct cached_inode;
struct kernel_cache;

/* The kinds of record in the ledger. They are part of LEDGER_FORMAT. */
enum {
    RECORD_INODE = 1,
    RECORD_LASTING = 2,
};

/* Before inode_note_version. The first that an inherited inode shows is no sign of a change. */
void inode_learn_version(struct cached_inode *inode, uint64_t version);

/* Call after changing `lookups`. */
void inode_note_lookups(struct kernel_cache *cache, struct cached_inode *inode);
/* Call after changing the bounds of the size, before the kernel can act on that. */
void inode_update_record(const struct cached_inode *inode);
