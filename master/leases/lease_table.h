/* The memory behind leases.h: holders, blocks and recent history by inode. It decides nothing.
 * The mutex of struct sessions guards it. */
#pragma once

#include "master/leases/private.h"

enum {
    LEASE_BITS = 3,
    HISTORY_BITS = 16
};

struct lease {
    uint64_t ino;
    struct lease *next;           /* another session's, on the same inode */
    GList of_session;             /* in its session's queue; `data` is the session */
    uint64_t granted[LEASE_BITS]; /* the stamp of each bit's latest grant */
    uint8_t bits;
    uint8_t recalled;   /* the bits that its session has been asked for */
    bool recalled_data; /* with the `data` flag */
    bool directory;
    uint32_t debt; /* not 0 while someone waits for the recalled bits: see debts.h */
};

/* Shared by all inodes with one hash. Sharing can only refuse a lease or repeat a snapshot. */
struct history {
    uint64_t changed;  /* the log position of the last admitted change */
    uint64_t released; /* the stamp at which an exclusive lease last went */
};

/* The last time that an exclusive lease was in someone's way. A later inode may take the slot. */
struct contest {
    uint64_t ino;
    uint64_t session; /* that needed the inode; 0 for several, or for a caller without one */
    uint64_t at_ms;
};

struct lease_table {
    GHashTable *leases; /* the first struct lease of each inode, by its leading `ino` */
    size_t lease_count;
    uint32_t last_debt;
    /* See budgets.h. */
    size_t limit, share;
    uint64_t shared_out_ms;
    GHashTable *blocks;
    uint64_t durable;  /* the position of the store */
    uint64_t admitted; /* the highest position in `history` */
    struct history history[1 << HISTORY_BITS];
    struct contest contests[1 << HISTORY_BITS];
};

struct history *lease_table_history(struct lease_table *table, uint64_t ino);
struct contest *lease_table_contest(struct lease_table *table, uint64_t ino);

struct lease *lease_table_first(struct lease_table *table, uint64_t ino);
/* What it finds becomes the inode's first lease, so that busy sessions do not pass idle ones. */
struct lease *lease_table_find(struct lease_table *table, const struct session *session,
                               uint64_t ino);
/* Adds the bits to what the session has. */
struct lease *lease_table_grant(struct lease_table *table, struct session *session, uint64_t ino,
                                uint32_t bits, uint64_t stamp);
/* Frees a lease that has no bit left. */
void lease_table_take(struct lease_table *table, struct lease *lease, uint32_t bits);
/* Makes it the last in its session's queue. */
void lease_table_refresh(struct lease *lease);

/* Blocks are counted. */
void lease_table_block(struct lease_table *table, uint64_t ino);
void lease_table_unblock(struct lease_table *table, uint64_t ino);
bool lease_table_is_blocked(struct lease_table *table, uint64_t ino);

/* `link` is in a session's queue. */
static inline struct lease *lease_at(GList *link)
{
    return G_STRUCT_MEMBER_P(link, -G_STRUCT_OFFSET(struct lease, of_session));
}

static inline struct session *lease_holder(const struct lease *lease)
{
    return lease->of_session.data;
}
