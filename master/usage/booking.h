/* Adding changes to the totals of directories. usage.c has the format. */
#pragma once

#include "master/usage/usage.h"

uint64_t booking_parent(struct txn *txn, uint64_t directory); /* 0 above the root */

/* Books the charges up to the root, and writes each directory's row once. Unless `whole`, a charge
 * that is very far below the root stops in a carry row. */
void booking_run(struct txn *txn, const GArray *charges, bool whole);

void booking_carry(struct txn *txn, uint64_t directory, const struct usage_row *change);
/* Deletes the directory's carry row, if it has one, and returns what that held. */
struct usage_row booking_take_carry(struct txn *txn, uint64_t directory);
/* As op_book_carry. */
uint64_t booking_advance(struct txn *txn, uint64_t below);
