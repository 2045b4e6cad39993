/* Private to this folder. */
#pragma once

#include "common/base/id_ranges.h"
#include "fuse/client/meta/meta.h"
#include "fuse/client/meta/node.h"
#include "fuse/client/meta/pending.h"
#include "fuse/client/meta/recall.h"

struct nodes {
    GHashTable *table;
    GQueue unpinned; /* least recently used first */
    size_t bytes;
    uint64_t clock;         /* orders requests against what was installed */
    uint64_t term_began;    /* on that clock */
    struct id_ranges known; /* every live inode that has ever been here */
};

/* Those that are large enough to be evicted a range at a time. */
struct mappings {
    GQueue large; /* their nodes; the hand is in the first */
    size_t bytes;
    struct mapping_hand {
        bool in_known; /* or else in `former` */
        uint64_t offset;
    } hand;
};

enum {
    RECALL_HISTORY = 8192
};

struct recalls {
    uint64_t epoch; /* rises whenever all leases are dropped */
    uint64_t highest_stamp;
    struct recall_note {
        uint64_t ino, stamp;
        bool orphan;
    } history[RECALL_HISTORY];
    uint64_t notes;
    GQueue withdrawals; /* leases on their way back */
    GArray *releases;   /* ready to be sent */
    bool urgent;        /* the master waits for one of those */
    bool sending;
    bool advancing, stirred; /* a thread is at the outer cache, and must go round again */
    pthread_cond_t withdrawn;
};

struct pending {
    uint64_t last, done;
    pthread_cond_t progress;
};

struct lookahead {
    uint32_t earned;    /* inodes that listings may still ask for ahead of need */
    uint64_t listed_ms; /* when a program last got a page */
};

struct meta {
    struct core *core;
    struct session *session;
    struct chunks *chunks;

    struct nodes nodes;
    struct mappings mappings;
    struct recalls recalls;
    struct pending pending;
    struct lookahead lookahead;
};

void nodes_init(struct meta *meta);
void nodes_free(struct meta *meta);
void recalls_init(struct meta *meta);
void recalls_free(struct meta *meta);

/* Whether a grant on `ino`, from the reply with this term and stamp, still holds. */
bool recall_admits(struct meta *meta, const struct ticket *ticket, uint64_t term, uint64_t stamp,
                   uint64_t ino);
/* Whether, since the ticket, the master may have been told that we do not use `ino`. */
bool recall_saw_orphan(const struct meta *meta, const struct ticket *ticket, uint64_t ino);
void recall_give_back(struct meta *meta, struct node *node);
