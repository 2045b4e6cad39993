/* Compares two instants of a directory tree, a page at a time. The master remembers nothing between
 * pages: the cursor says where to go on.
 *
 * It takes up the inodes that have a layer between the two, by their numbers, and in a directory
 * only the names that those layers have. It walks a subtree only if that is in one instant alone.
 * It does all this twice, so that the events can be replayed on a copy of the old tree:
 *
 * 1. First come all names that are lost, a directory's after those in it.
 * 2. Then come the names that are gained, a directory's before those in it; and the inodes that
 *    have changed, a directory after its names.
 *
 * A rename is a name that is lost and one that is gained, of an inode that is `kept`. */
#pragma once

#include "master/diff/side.h"
#include "master/store/history_changes.h"

enum diff_kind {
    DIFF_LOST,
    DIFF_GAINED,
    DIFF_CHANGED,  /* or it is a new directory, and has all its names now */
    DIFF_CONTINUED /* the page before had no room for all ranges of this file */
};

struct diff_event {
    enum diff_kind kind;
    struct edge edge; /* of a name that is lost or gained */
    uint64_t ino;
    bool kept; /* it is in both instants */
};

struct diff {
    struct side old, new;
    struct diff_cursor cursor;
    uint64_t unreadable; /* directories that were passed over, since the actor may not list them */

    struct arena *arena;
    struct epochs epochs;
    size_t work; /* that is left for this page */
    bool continued;
    struct changed_keys inodes, names;
};

/* With an `old` of 0, everything in the new tree is gained. The live tree's epoch is UINT64_MAX. */
struct diff_order {
    uint64_t top;
    uint64_t old, new;
    const struct actor *actor;
    struct bytes from;
};

/* -EINVAL for a cursor that no page has given. Call diff_end after a success. */
int diff_begin(struct diff *diff, struct txn *txn, const struct diff_order *order,
               struct arena *arena, struct error *error);
/* False at the end, and once the page has taken long enough. */
bool diff_next(struct diff *diff, struct diff_event *event);
/* The cursor for the next page; empty if there is none. */
struct bytes diff_end(struct diff *diff);

/* What a page may still take. */
struct diff_room {
    size_t ranges;
    uint64_t bytes; /* in ranges that are not holes */
};

/* Lists the ranges of the event's regular file that differ. If they do not all fit, the page ends,
 * and the next begins with DIFF_CONTINUED; then this is false. */
bool diff_ranges(struct diff *diff, const struct diff_event *event, struct diff_room *room,
                 struct changed_range **ranges, size_t *count);
