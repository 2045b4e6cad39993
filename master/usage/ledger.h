/* What each scope has, counting a file once however many of its names are there.
 *
 * 1. A name is in the scopes that realms.h gives it, and an inode in those of all its names.
 *    TABLE_NAME_COUNTS has them for a file with several, so that those are never walked.
 * 2. An owner's row in TABLE_LEDGER is the sum of its inodes in that scope.
 * 3. A directory's row is what turns its total into such a sum: each file once, less what each of
 *    its names has been charged. So it has none if every file has one name.
 *
 * Changes wait in the operation's effects until usage_settle has them booked. */
#pragma once

#include "master/usage/realms.h"

/* Before the directory gains (+1) or loses (-1) the name. `nlink` counts that name either way. */
void ledger_note_name(struct txn *txn, const struct inode_row *inode, uint64_t directory,
                      const char *name, int sign);
/* One of the inode's names, in this directory, passes to another realm. */
void ledger_move_name(struct txn *txn, const struct inode_row *inode, uint64_t directory,
                      struct realm from, struct realm to);
/* The inode has another owner or size. If `spread`, its names are not charged for that yet. */
void ledger_note_revision(struct txn *txn, const struct revision *revision, bool spread);
/* The names of the file in the walk's directory have been charged so many bytes more, each. */
void ledger_note_spread(struct txn *txn, const struct inode_row *file,
                        const struct parent_walk *walk, uint64_t bytes);

/* The scopes of an inode that has a name. */
struct name_counts ledger_counts(struct txn *txn, const struct inode_row *inode,
                                 struct arena *arena);

void ledger_book(struct txn *txn, const struct posting *posting);
