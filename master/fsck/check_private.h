/* What the parts of the check share. */
#pragma once

#include "master/fsck/check.h"

struct check {
    struct txn *txn;
    struct arena *arena;
    struct arena scratch; /* for one inode or chunk */
    struct metadata_report *report;
    uint64_t reached[TABLE_COUNT];
    uint64_t
        rooted[4096]; /* some directories that lead to the root, each in the place of its hash */
    uint64_t names;   /* that back-pointers lead to */
    uint64_t preallocated;
};

/* check.c */

/* `ino` is the inode at fault, or 0. */
G_GNUC_PRINTF(3, 4) void check_fault(struct check *check, uint64_t ino, const char *format, ...);
void check_expect(struct check *check, uint64_t ino, const char *what, uint64_t recorded,
                  uint64_t found);
void check_next_row(struct check *check);

/* check_recovery.c */

/* For a directory with a name. `found` is the sum of usage_of_name over its entries. */
void check_usage(struct check *check, const struct attr *directory, const struct usage_row *found);
/* For an inode that the trash or a restore keeps. */
void check_keeper(struct check *check, const struct inode_row *inode);
void check_tags(struct check *check, const struct attr *inode);
void check_shelf(struct check *check, const struct inode_row *shelf);
void check_history(struct check *check);

/* check_counts.c */

void check_anchors(struct check *check);
void check_carried(struct check *check);

/* check_ledger.c */

void check_ledger(struct check *check);
