/* What the layer above has been told of each inode, and may still be caching. This outlives the
 * inode's node, and ends with client_forget. */
#pragma once

#include "fuse/client/client.h"
#include "fuse/client/growth.h"
#include "fuse/client/moved.h"
#include "fuse/client/shrink.h"

struct node;

struct shown {
    uint64_t ino;
    uint64_t times;         /* entered and not forgotten */
    uint64_t entered_ms;    /* the last time */
    uint64_t attr_until_ms; /* by when the cached attributes have expired, on clock_awake_ms */
    uint64_t name_until_ms; /* by when every cached name has */
    uint64_t parent;
    char *name; /* the cached name; NULL if there are several, which are left to expire */
    uint32_t attr_changes, name_changes; /* to tell whether a drop was the last word */
    struct home home;                    /* of a directory */
    struct growth growth;
    struct shrink shrink;
    /* pages.c: */
    uint64_t pages_version; /* no cached page is older than this data_version */
    uint32_t purges;        /* under way */
    bool has_pages;
    bool acl_unleased; /* an ACL was given without a lease, and is cached with the attributes */
    bool abandoned;    /* an orphan that the master may have destroyed */
};

GHashTable *shown_table_new(void);
struct shown *shown_find(struct client *client, uint64_t ino);
void shown_enter_root(struct client *client, uint64_t ino);
void shown_forget(struct client *client, uint64_t ino, uint64_t times);

/* The node's attributes with its uncommitted writes, not to be cached. The size may lag, unless
 * this follows growth_admit. */
void shown_describe(struct client *client, const struct node *node, struct client_stat *stat);
/* As shown_describe, but they may be cached if a lease covers them. */
void shown_attr(struct client *client, const struct node *node, struct client_stat *stat);
/* As shown_attr, and enters the inode under a name that is known to lead to it. */
void shown_enter(struct client *client, const struct node *node, uint64_t parent, const char *name,
                 struct client_stat *stat);
/* Undoes a shown_enter whose answer was not given after all. */
void shown_retract(struct client *client, uint64_t ino);
/* The layer above moves its cached name along with our own rename. */
void shown_rename(struct client *client, uint64_t ino, uint64_t parent, const char *name);

/* Whether the layer above may still have attributes. `shown` may be NULL. */
bool shown_has_attr(const struct shown *shown);

/* At a recall of its names: the layer above may have begun to count their time late. */
void shown_doubt_name(struct client *client, const struct node *node);

/* May unlock. False if it has to be tried again. */
bool shown_drop_attr(struct client *client, uint64_t ino);
void shown_drop_name(struct client *client, uint64_t ino); /* in the background */

/* Gives up an orphan that is not open. False while an open of it may be on its way. */
bool shown_abandon(struct client *client, uint64_t ino);
