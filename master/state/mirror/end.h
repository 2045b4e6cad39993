/* One end of a mirror, while op_mirror works on it. */
#pragma once

#include "master/state/mirrors.h"

enum {
    MIRROR_AGAIN = 1 /* returned in place of 0 when only a part of the work is done */
};

struct mirror_end {
    struct apply *apply;
    struct txn *txn;
    const struct op_mirror *op;
    struct inode_row directory; /* as the operation found it */
    bool exists;                /* it is a destination, and this is its row: */
    struct mirror_row row;
};

/* rounds.c */

int mirror_check_round_name(const char *name, struct error *error);
int mirror_take_snapshot(struct mirror_end *end, const char *name);
/* Leaves one that is needed, protected or a user's. */
void mirror_drop_snapshot(struct mirror_end *end, const char *name);

/* source.c */

int mirror_offer(struct mirror_end *end, const struct mirror_offer *offer);
/* A `peer` with an `ino` of 0 stands for every one. */
bool mirror_is_with(const struct mirror_row *row, const struct mirror_peer *peer);
void mirror_forget_destinations(struct mirror_end *end, const struct mirror_peer *peer);

/* replay.c */

int mirror_replay(struct mirror_end *end, const struct mirror_page *page);
/* Removes the directory in which inodes wait between two names. It must be empty. */
int mirror_remove_holding(struct mirror_end *end);

/* contents.c. Both take a step that has `attr`, and an inode of its type. */

/* Cuts the bytes that the step replaces, for as long as `*budget` lasts, which counts extents. */
int mirror_clear_ranges(struct apply *apply, uint64_t ino, const struct mirror_step *step,
                        size_t *budget);

struct staged_bytes {
    uint64_t draft;
    const uint64_t *offsets; /* those that are left */
    size_t count;
};

int mirror_refresh(struct apply *apply, uint64_t ino, const struct mirror_step *step,
                   struct staged_bytes *staged);
