/* The extents of files.
 *
 * 1. A file's extents do not overlap, and none is empty.
 * 2. Two that adjoin both in the file and in one chunk are merged.
 * 3. TABLE_CHUNK_EXTENTS has one key for each, and a chunk's `live` is the sum of their lengths.
 * 4. A file's `allocated` is the sum of its extents' lengths. The caller saves `file`.
 * 5. Each change to a live file is left in the operation's effects, but for extents_drop.
 * 6. A hole that fallocate has set aside is a row of chunk 0, at its own offset, and may lie past
 *    the file's end. `preallocated` is the sum of those. To readers, snapshots and the effects it
 * is a hole like any other. */
#pragma once

#include "master/store/store.h"

/* How many extents one operation may cut or clone. */
size_t extents_a_step(struct txn *txn);

/* The part of `extent` within [from, to), which must overlap it. */
struct extent extents_clip(const struct extent *extent, uint64_t from, uint64_t to);

/* Maps the range, in place of whatever was there. The chunk must exist. */
void extents_put(struct txn *txn, struct attr *file, const struct extent *extent);
/* Makes [from, to) a hole. */
void extents_cut(struct txn *txn, struct attr *file, uint64_t from, uint64_t to);
/* Sets the holes in [from, to) aside. */
void extents_preallocate(struct txn *txn, struct attr *file, uint64_t from, uint64_t to);
/* Gives up what is set aside from this offset on, which must be at or past the file's end. */
void extents_release_tail(struct txn *txn, struct attr *file, uint64_t from);
/* The bytes of [from, to) that are set aside. It reads every row there. */
uint64_t extents_preallocated_in(struct txn *txn, uint64_t ino, uint64_t from, uint64_t to);
/* How much of [from, to) one operation may cut without holding up the others. The first gives the
 * end of a part that begins at `from`, and the second the start of a part that ends at `to`. */
uint64_t extents_step_forward(struct txn *txn, uint64_t ino, uint64_t from, uint64_t to);
uint64_t extents_step_back(struct txn *txn, uint64_t ino, uint64_t from, uint64_t to);
/* Removes the file's first `limit` extents at most, and returns how many went. Only for a file
 * that nobody can have open. */
size_t extents_drop(struct txn *txn, struct attr *file, size_t limit);

/* Points whatever part of the range of `from` still maps as `from` says at the same bytes in
 * another chunk, where the range starts at `chunk_offset`. Returns the bytes moved. The inode does
 * not change, and no lease is recalled. */
uint64_t extents_move(struct txn *txn, uint64_t ino, const struct extent *from, uint64_t chunk,
                      uint64_t chunk_offset);

/* Either walk needs no ending, and bears changes on the way. */
struct extent_walk {
    struct scan scan;
    uint64_t from;
    bool holes;   /* of a layer, or those that are set aside */
    uint64_t ino; /* of the current extent */
    struct extent extent;
};

/* A file's extents in order, starting with the one that holds or follows the offset `from`. */
void extents_of_file(struct extent_walk *walk, struct txn *txn, uint64_t ino, uint64_t from);
/* The same for a live file, with the holes that are set aside. */
void extents_with_preallocated(struct extent_walk *walk, struct txn *txn, uint64_t ino,
                               uint64_t from);
/* The extents that point into a chunk, in order of inode and offset. */
void extents_of_chunk(struct extent_walk *walk, struct txn *txn, uint64_t chunk);
bool extents_next(struct extent_walk *walk);
