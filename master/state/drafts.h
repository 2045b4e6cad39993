/* Drafts: files that a session fills before they get a name, so that they appear whole or not at
 * all.
 *
 * 1. A session's draft has nlink 0, `draft` set, and a row in TABLE_DRAFTS. It keeps the directory
 *    that it was made for, and no entry leads to it.
 * 2. It stops being a draft in one operation: it is published, or it becomes an orphan. The end of
 *    its session makes it an orphan, so nothing stays behind a writer that has died.
 * 3. A file from O_TMPFILE is a draft with ATTR_UNNAMED. A link publishes it. */
#pragma once

#include "master/state/apply.h"

/* Makes a draft of a new inode, which is left to be saved. */
int drafts_begin(struct apply *apply, const struct op_create *op, struct inode_row *inode);

/* For a link. False unless the inode is an unnamed file of this session. It is left to be saved. */
bool drafts_end_unnamed(struct apply *apply, struct inode_row *inode);

/* A draft is charged to no quota, but -EDQUOT tells early that it could not be published. An
 * unnamed file is not told so, since its writes have returned. */
int drafts_check_quota(struct apply *apply, const struct inode_row *draft);

void drafts_drop_of_session(struct apply *apply, uint64_t session);
