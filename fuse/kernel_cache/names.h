/* The kernel's dentries. But for those of lasting.h they are cached only briefly: dropping one
 * waits for the directory's lock, which a call of ours may hold while it waits for the other mount.
 * The recall then lasts until the name expires. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

struct cached_inode;
struct client_stat;
struct kernel_cache;
struct kernel_call;
struct op_create;

enum {
    /* The kernel starts counting a timeout only when the calling process runs again. */
    KERNEL_LATE_MS = 100,
    HELD_UP_MS = 10000,  /* the same, had that process or this one been held up */
    KERNEL_TICK_MS = 10, /* the coarsest of the kernel's clocks */
};

struct dentry {
    uint64_t parent;
    char *name; /* NULL if there is none */
};

struct cached_names {
    struct inode_record *record;  /* see inherit.h; from the first lookup until all are forgotten */
    uint64_t entered_ms;          /* the last lookup */
    uint64_t until_ms;            /* by when every brief name has expired */
    struct dentry cached;         /* none if there are several, which are left to expire */
    uint32_t changes;             /* to tell whether a drop was the last word */
    struct lasting_name *lasting; /* or NULL */
    uint64_t lasted_ms;           /* when the last of those ended; or 0 */
    uint64_t recalled_ms;         /* when another mount last wanted the inode; or 0 */
    /* The kernel keeps one dentry for a directory, even after its name has expired. */
    struct dentry home;
    uint32_t home_drops; /* under way: of its old dentry, or of one inside it */
};

void names_clear(struct cached_names *names);
void names_assume_cached(struct cached_inode *inode); /* a predecessor may just have told one */
void names_enter_root(struct cached_inode *inode);
/* As kernel_cache_created, for a file that is opened too. */
void names_enter_opened(const struct kernel_call *call, struct cached_inode *inode,
                        const struct op_create *create, struct client_stat *stat);
/* Whether the kernel may still be acting on the last lookup's reply. */
bool names_may_be_arriving(const struct cached_inode *inode);
/* Whether an open by a cached name may be on its way to us. */
bool names_may_be_opening(const struct cached_inode *inode);
/* Starts dropping the cached name. `until_ms` falls to 0 once it has gone. */
void names_recall(struct kernel_cache *cache, struct cached_inode *inode);
