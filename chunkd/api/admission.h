/* Whether the grant of a request covers what it asks for. Refusals are counted and logged.
 * `exchange` is one whose context is the struct chunkd. */
#pragma once

#include "chunkd/api/slice_read.h"

/* Fills in `grant` and `cover`. */
int admission_check_read(struct http_exchange *exchange, uint64_t chunk, struct slice_read *read);

struct chain_place {
    bool is_head;
    const char *next; /* the address to forward to, or NULL */
    uint32_t tier;
};

/* For an append that ends before the slice `end`. -E_SEALED if the grant is for an earlier run of
 * this server, which may have deleted the chunk. */
int admission_check_append(struct http_exchange *exchange, uint64_t chunk, uint64_t end,
                           struct chain_place *place);
