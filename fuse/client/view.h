/* Asking the master about inodes, and taking its answers into the cache. */
#pragma once

#include "fuse/client/node.h"
#include "fuse/client/recall.h"

struct change;

struct view_query {
    const struct route *route;
    struct view_request request; /* `session` is filled in */
    struct arena *arena;
    /* Out: */
    struct ticket ticket;
    struct view view; /* has one inode at least */
};

/* Afterwards, and until the mutex is dropped, each inode of the view has a node that is no older
 * than this call. */
int view_fetch(struct client *client, const struct caller *caller, struct view_query *query);

/* Makes the attributes of a pinned node no older than this call. */
int view_refresh(struct client *client, const struct caller *caller, struct node *node);

/* Makes the extent at `offset` known, as of the node's version afterwards. */
int view_map(struct client *client, const struct caller *caller, struct node *node,
             uint64_t offset);

/* Takes in the result of our own successful operation. */
void view_take_result(struct client *client, const struct change *change, size_t index);

/* Records a name, if it is true of the version of `directory` that is cached. */
void view_set_name(struct client *client, struct node *directory, const struct entry *entry);

/* Fills in the contents that follow from the attributes alone: those of an empty inode. */
void view_infer_contents(struct client *client, struct node *node);
