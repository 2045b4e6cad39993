/* Keeping the file pages that are cached above in step with the file's data_version.
 *
 * An open and a lock wait until they are. Otherwise pages are purged in the background: when a
 * recall says that the bytes will change, or when a new version turns up. All nodes are pinned. */
#pragma once

#include "fuse/client/node.h"

/* Whether the file is open through a handle that has pages. */
bool pages_in_use(const struct node *node);

/* Before a read or write that leaves pages above. */
void pages_expect(struct client *client, const struct node *node);
/* Our own change, which the pages already show, is about to raise the node's data_version by one.
 */
void pages_follow_own_change(struct client *client, const struct node *node);
/* The pages hold bytes that the file does not. */
void pages_spoil(struct client *client, struct node *node);
/* After a write that passed them by. A length of 0 reaches the end. May unlock. */
void pages_bypassed(struct client *client, struct node *node, uint64_t offset, uint64_t length);

/* Returns once no page is older than this call. May unlock. */
void pages_purge(struct client *client, struct node *node);
/* Returns once no page is older than the node. May unlock. */
void pages_catch_up(struct client *client, struct node *node);
/* Starts purging the pages of an open file; false if there is no need. */
bool pages_purge_soon(struct client *client, struct node *node);
void pages_purge_all_soon(struct client *client);
/* If an open file has pages that no lease vouches for, keeps asking until one does. */
void pages_watch(struct client *client, struct node *node);
