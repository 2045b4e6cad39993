/* Keeping the file pages that are cached above in step with the file's data_version.
 *
 * An open and a lock wait until they are. Otherwise pages are purged in the background: when a
 * recall says that the bytes will change, or when a new version turns up. All nodes are pinned.
 *
 * No answer tells the kernel that a file which is open with pages has grown. It would raise the
 * size while the last page is still padded with zeros, and later zero the end of that page,
 * whatever has been read into it since. Readers would get both kinds of zeros. We purge the pages
 * and then raise the size ourselves. */
#pragma once

#include "fuse/client/node.h"

/* Before a read or write that leaves pages above. */
void pages_expect(struct client *client, const struct node *node);
/* Our own change, which the pages already show, is about to raise the node's data_version by one.
 */
void pages_follow_own_change(struct client *client, const struct node *node);
/* The pages hold bytes that the file does not. */
void pages_spoil(struct client *client, struct node *node);
/* After a write that passed them by. A length of 0 reaches the end. May unlock. */
void pages_bypassed(struct client *client, struct node *node, uint64_t offset, uint64_t length);

/* Before an answer that must have the file's whole size. May unlock. */
void pages_admit_growth(struct client *client, struct node *node);
/* Before an answer that sets the size, which a raise must not follow. May unlock. */
void pages_await_growth(struct client *client, struct node *node);
/* After a write that passed the pages by and ends at `size`. May unlock. */
void pages_grow(struct client *client, struct node *node, uint64_t size);
/* After any other call that extends the file, during which the kernel takes no size from answers.
 */
void pages_note_growth(struct client *client, const struct node *node, uint64_t size);
/* Returns what an answer is to give for `size`. */
uint64_t pages_tell_size(struct client *client, const struct node *node, uint64_t size);

/* Returns once no page is older than the node. May unlock. */
void pages_catch_up(struct client *client, struct node *node);
/* Starts purging the pages of an open file; false if there is no need. */
bool pages_purge_soon(struct client *client, struct node *node);
void pages_purge_all_soon(struct client *client);
/* If an open file has pages that no lease vouches for, keeps asking until one does. */
void pages_watch(struct client *client, struct node *node);
