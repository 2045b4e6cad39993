/* The growth of files that have many names.
 *
 * In the totals of directories a file counts once for each name, so an append to one with 20,000
 * names is 20,000 charges. Those are made later, a bounded part at a time and for many appends at
 * once.
 *
 * 1. While the file has a row in TABLE_SPREADS, its names are charged what that row says.
 * 2. Quotas do not wait: their rows in the ledger make up the difference. */
#pragma once

#include "master/store/store.h"

enum {
    FEW_NAMES = 32 /* an operation may walk so many */
};

/* The bytes that a name of the file in this directory is charged. */
uint64_t spread_charged(struct txn *txn, const struct attr *file, uint64_t directory);

/* Takes over a growth from `before` bytes. False if the names are few enough to charge now. */
bool spread_growth(struct txn *txn, const struct attr *file, uint64_t before);

/* Charges about so many names, of the files from `ino` on. Each file gets one pass over its names.
 * Returns the file to go on from, or 0 after the last. */
uint64_t spread_advance(struct txn *txn, uint64_t ino, size_t names);
