/* How the tables of the store and their history call each other. */
#pragma once

#include "master/store/extents.h"
#include "master/store/history.h"

/* An inode's layer. Its `epoch` is 0 if there is none. */
struct layer {
    uint64_t ino;
    uint64_t epoch;
};

/* history.c */

/* Before any change to a row of the inode: gives it a new layer if it is due one. Returns the layer
 * that takes what the change replaces. */
struct layer history_prepare(struct txn *txn, uint64_t ino);
/* The inode's first layer at or after `epoch`, and its last before it. */
struct layer history_layer_from(struct txn *txn, uint64_t ino, uint64_t epoch);
struct layer history_layer_before(struct txn *txn, uint64_t ino, uint64_t epoch);
/* The epoch of the snapshot that the number is in, or 0 if that has been deleted. */
uint64_t history_epoch(struct txn *txn, uint64_t ino);
/* The stored form of an inode in a snapshot, with the live numbers that it had. */
bool history_inode(struct txn *txn, uint64_t ino, struct arena *arena, struct inode_row *row);

/* old_rows.c: entries, links and xattrs */

/* Before store_put and store_delete, of any table. */
void old_rows_keep(struct txn *txn, enum table table, const struct key *key, bool deleting);
/* Whether the key asks for a row of an inode in a snapshot. The next two take only such keys. */
bool old_rows_are_meant(enum table table, const struct key *key);
bool old_rows_find(struct txn *txn, enum table table, const struct key *key, struct bytes *packed);
bool old_rows_next(struct scan *scan);
/* Moves rows of a layer to the older layer `heir`, or drops them if that is none. Returns what is
 * left of `budget`, which is 0 unless all have gone. */
size_t old_rows_hand_down(struct txn *txn, struct layer layer, struct layer heir, size_t budget);

/* old_extents.c, likewise */

void old_extents_keep(struct txn *txn, uint64_t ino, uint64_t from, uint64_t to);
bool old_extents_next(struct extent_walk *walk);
size_t old_extents_hand_down(struct txn *txn, struct layer layer, struct layer heir, size_t budget);

/* extents.c: as extents_of_file, but with the holes that a layer records */
void extents_of_layer(struct extent_walk *walk, struct txn *txn, uint64_t number, uint64_t from);

/* rows.c: rows as they are stored, whatever their history. Bytes last until the next write. */

bool rows_find(struct txn *txn, enum table table, const struct key *key, struct bytes *packed);
void rows_write(struct txn *txn, enum table table, const struct key *key, struct bytes packed);
bool rows_erase(struct txn *txn, enum table table, const struct key *key);

/* key.c: appends what follows the first so many numbers of `tail`. */
struct key *key_add_tail(struct key *key, const struct key *tail, size_t numbers);
int key_compare(const struct key *left, const struct key *right); /* in the order of a scan */
