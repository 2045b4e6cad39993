/* The cache of inodes, within `metadata_cache` bytes.
 *
 * A node's names and xattrs are those of attr.version, lease or no lease. The lease only says
 * whether that version is the current one. For its extents, see mapping.h. */
#pragma once

#include "fuse/client/core/calls.h"
#include "fuse/client/meta/directory.h"
#include "fuse/client/meta/mapping.h"
#include "fuse/client/meta/meta.h"

/* How programs have come to a node. It only guides what is fetched ahead, and may be wrong. */
struct trail {
    uint64_t directory, cookie; /* where a listing has shown it */
    uint64_t fetched_at;        /* of a small file, on the clock of read/small_files.h */
    uint32_t lookups;           /* in a directory, of what was not cached; since it last changed */
    bool listed;                /* a program has listed this directory */
    bool foreseen;              /* this file was fetched ahead, and has not been read since */
};

/* The parts above read a node as they please. They change it only where they know better than the
 * last reply: the write part, for changes ahead of the master and for quotas, and the read part,
 * which drops extents that lead nowhere. `looked_into`, `refused_sharing`, `synced_ms` and `trail`
 * are notes that their users keep here. */
struct node {
    uint64_t ino;
    struct attr attr; /* version 0 until the master has been asked */
    uint32_t lease;
    uint32_t pins;
    uint32_t owed_growth;     /* waiters for a lock, which the master tells if the file grows */
    bool granted;             /* the master may think that we hold a lease */
    bool looked_into;         /* a name was looked up since the last page of a listing */
    bool refused_sharing;     /* a `one_mount` lock was refused, and the log has said so */
    uint64_t named_since;     /* the stamp of the grant that began its LEASE_NAME */
    uint64_t installed_at;    /* on nodes.clock */
    uint64_t queued_until;    /* the last position in the write-behind queue that changes it */
    uint64_t shared_until_ms; /* another mount uses it: do not ask for it exclusively */
    uint64_t synced_ms;       /* when a short buffer of it was last waited for */
    uint64_t foreign_version; /* the last data_version that was not our own doing */
    char *target;
    struct file_digest *digest; /* of attr.data_version, if a view has shown one */
    GBytes *xattrs;             /* a packed inode_view */
    struct directory *directory;
    /* The names of an earlier version, until the master has told which of them have changed. */
    struct directory *outdated;
    uint64_t outdated_version;
    struct mapping mapping;
    struct trail trail;
    size_t bytes;
    GList link; /* in `unpinned` */
};

void nodes_trim(struct meta *meta);
/* Fills in `known` and `queued`. */
void nodes_declare(struct meta *meta, struct arrival *arrival, struct arena *arena);

struct node *node_find(struct meta *meta, uint64_t ino);
struct node *node_pin(struct meta *meta, uint64_t ino); /* makes it if need be */
void node_unpin(struct meta *meta, struct node *node);
void node_evict(struct meta *meta, struct node *node); /* unless it is pinned */

/* After its contents have grown or shrunk. */
void node_account(struct meta *meta, struct node *node);
void node_drop_names(struct node *node);
void node_drop_xattrs(struct node *node);

/* True if the node is the inode as it is now. `node` may be NULL. */
bool node_is_current(const struct meta *meta, const struct node *node);

bool node_is_exclusive(const struct meta *meta, const struct node *node); /* and current */
void node_note_sharing(struct node *node);

/* Without buffered writes: file_describe adds those.
 * With `parent`, the node has been found there under a name. */
void node_describe(struct meta *meta, const struct node *node, uint64_t parent,
                   struct client_stat *stat);
/* Tells the outer cache that what it has of the file is wrong. */
void node_distrust(struct meta *meta, const struct node *node);
