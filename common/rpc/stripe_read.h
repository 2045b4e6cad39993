/* Reading an encoded chunk. It asks only the fragments that hold the wanted slices. For each slice
 * that it does not get, it fetches K others at that position and computes it. */
#pragma once

#include "common/rpc/chunk_transfer.h"
#include "common/wire/stripe.h"

enum {
    FRAGMENT_SOURCES_MAX = 4
};

struct fragment_source {
    uint64_t chunk;
    const char *addresses[FRAGMENT_SOURCES_MAX]; /* the best first */
    size_t address_count;
    bool lost;     /* it has no address, and never will */
    bool doubtful; /* asked only if the others do not suffice; set when its servers are silent */
    bool
        distant; /* in another zone: computed rather than asked, while enough near ones are sound */
};

struct stripe_reader {
    struct stripe_shape shape;
    struct fragment_source fragments[FRAGMENTS_MAX];
    /* Does as chunk_transfer_read_all, after setting `stall_ms`. A negative code ends the read. */
    int (*transfer)(void *context, struct chunk_read *reads, struct chunk_outcome *outcomes,
                    size_t count);
    void *context;
    uint64_t computed; /* out: how many slices had to be */
    bool hindered; /* out: some fragment was doubtful or failed, so distance was not the only cause
                    */
};

/* The first reads bytes of the chunk, and the second `count` payloads of one fragment. -E_DAMAGED
 * if every fragment answered and some position has fewer than K intact slices; otherwise
 * -E_UNREACHABLE, or what `transfer` returned.
 */
int stripe_read(struct stripe_reader *reader, uint64_t offset, uint64_t length, uint8_t *bytes,
                struct error *error);
int stripe_read_fragment(struct stripe_reader *reader, struct stripe_place first, uint32_t count,
                         uint8_t *payload, struct error *error);
