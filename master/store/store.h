/* The master's tables. All access to them goes through here; tables.def lists them.
 *
 * Reads and writes return no errors. A failure, or damage that it has met, sticks to the
 * transaction: rows then seem absent, and whoever ends the transaction learns why. */
#pragma once

#include "common/wire/messages.h"

enum table {
#define TABLE(name, row) TABLE_##name,
#include "master/store/tables.def"
    TABLE_COUNT
};

enum {
    STORE_FORMAT = 2, /* of the folder and its files */
    ROWS_FORMAT = 1   /* of keys and rows, in the store, in images and in the shared log */
};
enum {
    KEY_NUMBER_MAX = 9,
    KEY_LENGTH_MAX = 3 * KEY_NUMBER_MAX + NAME_LENGTH_MAX + 1
};

struct key {
    size_t length;
    uint8_t bytes[KEY_LENGTH_MAX];
};

/* KEY(ino, offset) points to a key that lasts as long as the enclosing block. */
#define KEY(...)                                                                                   \
    key_set(&(struct key){0}, (const uint64_t[]){__VA_ARGS__},                                     \
            sizeof((const uint64_t[]){__VA_ARGS__}) / sizeof(uint64_t))
struct key *key_set(struct key *key, const uint64_t *numbers, size_t count);
struct key *key_add_name(struct key *key, const char *name); /* up to NAME_LENGTH_MAX bytes */
uint64_t key_number(const struct key *key, size_t index);
/* The name that follows so many numbers. It points into the key. */
const char *key_name(const struct key *key, size_t numbers);

struct store;
struct txn; /* one thread at a time */

/* Opens the store in the folder `path`. An empty one is set up for the cluster `cluster`; any other
 * must belong to it. */
int store_open(const char *path, uint64_t cluster, struct store **store, struct error *error);
void store_close(struct store *store);

struct store_settings {
    uint64_t cache_bytes;
    uint64_t reserve; /* see store_keep_reserve */
    uint64_t scrub_interval_ms;
    bool alone; /* no other master's store has to stay equal to this one */
};

/* As store_open, with a thread that scrubs, shrinks and converts the store until it is closed. */
int store_open_tended(const char *path, uint64_t cluster, const struct store_settings *settings,
                      struct store **store, struct error *error);

/* One instant of the store. Its pages stay on the disk while it is open, unless the disk fills up;
 * then it fails with -E_BUSY. */
int store_begin_read(struct store *store, struct txn **txn, struct error *error);
/* Ends a transaction without writing. Returns its failure, if it had one. */
int store_end(struct txn *txn, struct error *error);

/* Changes to it are undone and committed as rows are. */
struct store_header *store_header(struct txn *txn);

/* Whether the log so far was made by a leader of format 1. That leader names layers of snapshots in
 * later operations, and its store is the others' model, so its records take no newer short cuts. */
bool store_follows_format1(struct txn *txn);

/* `row` is the table's struct, or NULL to ask only whether there is one. `arena` may be NULL for a
 * struct without pointers. An absent row is zeroed. */
bool store_get(struct txn *txn, enum table table, const struct key *key, struct arena *arena,
               void *row);
/* Returns the size of the packed row. */
size_t store_put(struct txn *txn, enum table table, const struct key *key, const void *row);
bool store_delete(struct txn *txn, enum table table, const struct key *key);
uint64_t store_count(struct txn *txn, enum table table);
const char *store_table_name(enum table table);

/* Records that the tables contradict each other, and returns -EIO. */
int store_damaged(struct txn *txn, const char *what, uint64_t id);

/* A walk in key order. It needs no ending, and bears any change to the table on the way. */
struct scan {
    struct key key; /* of the current row */
    struct txn *txn;
    enum table table;
    size_t prefix_length;
    uint64_t ticket;     /* 0 before the first row */
    struct bytes packed; /* lasts until a write, or a few dozen more reads; scan_row has no limit */
    uint64_t epoch;      /* in a snapshot: its epoch, once that is known */
};

/* Walks the rows from `from` (NULL: the first) that share its first `fixed` numbers. */
void scan_start(struct scan *scan, struct txn *txn, enum table table, const struct key *from,
                size_t fixed);
/* As scan_start, but from the last such row that is not after `from`, if there is one. */
void scan_start_before(struct scan *scan, struct txn *txn, enum table table, const struct key *from,
                       size_t fixed);
bool scan_next(struct scan *scan);
/* For a walk over a whole table: passes over damaged pages, which then do not count against the
 * transaction. The caller learns of them from store_count. */
bool scan_next_intact(struct scan *scan);
void scan_row(struct scan *scan, struct arena *arena, void *row); /* before any write */

/* The rest is for `apply` and the committer. */

int store_begin_write(struct store *store, struct txn **txn, struct error *error);
bool store_may_commit(struct txn *txn); /* false if store_commit is sure to refuse it */
/* Makes the transaction durable, or else leaves the store as it was. Ends it either way. */
int store_commit(struct txn *txn, struct error *error);
/* For a transaction that counts only if the shared log takes it, after its last change: does the
 * flush of store_commit ahead, if it can. store_commit or store_end follows. See unsettled.h. */
void store_prepare(struct txn *txn);

/* What one operation did to one inode. */
struct touch {
    uint64_t ino;
    uint32_t breaks; /* the LEASE_* bits that no longer hold; 0 if it was only read */
    bool data;       /* its bytes or its size changed */
    bool created;
    bool orphaned;
    bool destroyed;
    bool locks_changed;
    /* Of a directory that has changed: */
    uint64_t directory_version; /* afterwards */
    uint32_t names;             /* how many were added or removed */
    uint64_t cookies[4];        /* of the first few of those; a rename has up to four */
};

/* A range of a live file has been given an extent, or a hole. */
struct extent_change {
    uint64_t ino;
    struct extent extent;
};

/* An inode that has a name has got another owner, group or attr_used_bytes. */
struct revision {
    struct attr before;
    struct inode_row after; /* its pointers do not last */
};

/* To be added to the totals of a directory and of those above it. */
struct charge {
    uint64_t directory;
    struct usage_row change;
};

/* To be added to an account's row in the ledger. */
struct posting {
    uint64_t account;
    struct usage_row change;
    bool unjudged; /* no limit may refuse it */
};

/* An account whose credit is in the operation's way. */
struct credit_conflict {
    uint64_t account;
    bool redraw; /* it changes which quotas an inode is under; else it only lacks room */
};

/* What an operation has done besides writing rows. */
struct effects {
    struct timespec time; /* the master's, from the log record */
    GArray *touches;      /* struct touch, one for each inode */
    GArray *chunks; /* uint64_t, perhaps repeated: chunks whose rows were written or deleted */
    GArray *revisions, *charges, *postings; /* those that usage_settle has yet to book */
    GArray *spent;                          /* struct credit */
    GArray *extents;                        /* struct extent_change, in the order made */
    GArray *conflicts;                      /* struct credit_conflict */
    /* See accounts_are_cramped. */
    bool cramps;          /* it has brought a quota near its limit of files */
    bool adds_to_cramped; /* it has put directories under one that is near it */
};

struct effects *store_effects(struct txn *txn); /* NULL in a read transaction */
/* The inode's entry in the effects, which is valid until the next call. */
struct touch *store_touch(struct txn *txn, uint64_t ino);
/* The same without the search, for an inode that the operation has not touched yet. */
struct touch *store_touch_new(struct txn *txn, uint64_t ino);

/* Starts an operation: nothing before it can be undone any more, and the effects are empty. */
void store_begin_operation(struct txn *txn, struct timespec time);
/* Undoes the operation so far. Of its effects, only which inodes it read and its conflicts remain.
 */
void store_undo(struct txn *txn);
/* Returns the damage that the operation has met, and forgets it: it fails that operation alone. */
int store_take_damage(struct txn *txn, struct error *error);
/* -EIO if a page could not be read since the last call. Another master would not have met that, so
 * the operation must be undone and left out of the log. Until this is asked, nothing commits. */
int store_take_unreadable(struct txn *txn, struct error *error);

/* Claims disk space ahead, so that `reserve` bytes can be written whoever else fills the disk.
 * False if there is less than that. */
bool store_keep_reserve(struct txn *txn, uint64_t reserve);
/* Whether the operation has made the files or their snapshots take more rows or longer ones, when
 * all that is left of that reserve is the part for deleting. */
bool store_is_overdrawn(struct txn *txn);
/* The SHA-256 of every row of every table. */
void store_digest(struct txn *txn, uint8_t digest[32]);
