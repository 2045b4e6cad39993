/* Builds a view from one snapshot, and starts over until the leases allow it to be shown. */
#pragma once

#include "common/auth/permissions.h"
#include "master/api/api.h"
#include "master/leases/leases.h"
#include "master/usage/credits.h"

/* One try. */
struct viewing {
    struct txn *txn;
    struct arena *arena;
    struct error *error;
    struct extent_log *extent_log;
    struct sessions *sessions;
    uint64_t session;
    const struct warrant *warrant;
    bool entered;    /* the inode that the request names has been let through */
    bool on_credit;  /* the session writes on credit, and there are quotas */
    bool frugal;     /* it is to show nothing that was not asked for */
    bool has_spares; /* it has read such inodes */
    bool meets_tail;
    struct quota_memo memo;
    struct view *view;
    struct grant *grants; /* one for each of the view's inodes, in their order */
    size_t grants_count;
    uint64_t *consulted; /* inodes that the outcome depends on, but that are not shown */
    size_t consulted_count;
    struct extent_list replay;
};

/* Fills in the view. It may run several times, and its error counts only when its view would. */
typedef int (*view_builder)(struct viewing *viewing, const void *request);

struct view_order {
    view_builder build;
    const void *request;
    uint64_t session;
    bool wait;    /* as in view_request */
    bool sparing; /* only the first few chunks are located */
};

int viewing_run(struct http_exchange *exchange, const struct view_order *order, struct view *view);

/* Reads an inode without showing it. */
int viewing_consult(struct viewing *viewing, uint64_t ino, struct inode_row *inode);

/* -EACCES unless the mapped user, if there is one, has the `wanted` bits of rwx on the inode. */
int viewing_permit(struct viewing *viewing, const struct attr *inode, uint32_t wanted);
struct guarded viewing_guarded(struct viewing *viewing, const struct attr *inode);

/* The inode that a name leads to, or 0. It finds .snapshots too, which is in no listing. */
uint64_t viewing_find(struct viewing *viewing, const struct attr *directory, const char *name);

/* Adds an inode to the view, with its extents if it has few and may be read, and asks for `lease`
 * on it. `*shown` may be NULL, and lasts until the next call. */
int viewing_show(struct viewing *viewing, uint64_t ino, uint32_t lease, struct inode_view **shown);

/* Gives `inode` up to `limit` extents of [from, to), in place of those that it has. */
void viewing_map(struct viewing *viewing, struct inode_view *inode, uint64_t from, uint64_t to,
                 size_t limit);

/* Adds the changes to the view's first inode after `since`, if they are known and may be shown. */
void viewing_replay(struct viewing *viewing, const struct extent_mark *since);

/* Likewise for the names in that inode, which is a directory. */
void viewing_replay_names(struct viewing *viewing, const struct view_request *request);

/* Moves the extents of the first inode into `packed`. */
void viewing_pack(struct view *view, struct arena *arena);
