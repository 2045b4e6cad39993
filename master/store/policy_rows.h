/* The rows that the numbers of policies refer to. Equal policies have equal numbers. */
#pragma once

#include "common/wire/policy_words.h"
#include "master/store/store.h"

/* A policy whose row is not there reads as one without. */
struct policy_spec policy_rows_get(struct txn *txn, uint32_t policy, struct arena *arena);

/* Adds the number of such a row to `*policy`. -ENOSPC if it is new, and there are `most`. */
int policy_rows_add(struct txn *txn, const struct policy_row *row, uint32_t most, uint32_t *policy,
                    struct error *error);

/* What a file's policy comes to for its bytes in this chunk, at this cluster time. */
uint32_t policy_rows_in_force(struct txn *txn, uint32_t policy, const struct chunk_row *chunk,
                              uint64_t now_ms);
