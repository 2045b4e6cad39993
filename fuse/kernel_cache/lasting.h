/* Names of files that the kernel keeps for seconds, which is too long to wait for their expiry.
 * Such a name is taken back by the first of these steps that succeeds:
 *   1. Dropping it. That waits for the directory's lock, which a call of ours may hold while it
 * waits for the other mount.
 *   2. Pruning it, which takes no lock, but spares a dentry that is in use. The kernel then forgets
 *      the inode, and that is the proof.
 *   3. *Barring* it. The kernel checks the directory's permissions on each way to the name. So it
 *      loses the directory's attributes, and its requests for them wait for step 1 or 2.
 * docs/internals/kernel-cache.md has the reasons. */
#pragma once

#include "fuse/client/client.h"
#include "fuse/client/outer_cache.h"

struct cached_inode;
struct kernel_cache;
struct kernel_call;
struct lasting_name;

/* For a reply with a leased name, before it is counted. If true, `name_ms` has been cut to what the
 * kernel may be told. `unlocked` if the kernel may act on the reply without the directory's lock.
 */
bool lasting_tell(const struct kernel_call *call, struct cached_inode *inode, uint64_t parent,
                  const char *name, struct client_stat *stat, bool unlocked);
/* The thread has left its earlier calls. */
void lasting_note_return(struct cached_inode *inode, pid_t thread);
/* Whether the kernel has that name for a good while yet. */
bool lasting_is_fresh(const struct cached_inode *inode, uint64_t parent, const char *name);
/* When the latest such name runs out, or ended; 0 if there never was one. */
uint64_t lasting_until_ms(const struct cached_inode *inode);
/* After our own rename. `moved` is as from client_rename. May unlock. */
void lasting_follow_rename(struct kernel_cache *cache, const struct op_rename *rename,
                           const struct renamed moved[2]);
/* The kernel no longer has the name, if it had one. */
void lasting_end(struct kernel_cache *cache, struct cached_inode *inode);
void lasting_free(struct lasting_name *lasting); /* leaves its record to a successor */

/* Starts taking the name back. False if there is none. */
bool lasting_revoke(struct kernel_cache *cache, struct cached_inode *inode,
                    const struct lease_loss *loss);
/* Returns as the outer cache's `advance` does. May unlock. */
uint64_t lasting_settle(struct kernel_cache *cache, struct cached_inode *inode);

/* If so, the kernel may not cache the directory's attributes. */
bool lasting_bars_directory(struct kernel_cache *cache, uint64_t ino);
/* Waits for the names in it that were barred before the call began. May unlock. */
int lasting_await_bars(const struct kernel_call *call, uint64_t directory);

void lasting_inherit(struct kernel_cache *cache); /* after the inodes */
