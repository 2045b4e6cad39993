/* What an inspection found in one chunk, and what that means for the files in it. */
#pragma once

#include "common/wire/stripe.h"
#include "master/chunks/census/faults.h"

struct verdict {
    uint64_t chunk;
    uint64_t length; /* of each copy */
    unsigned copies_read;
    bool any_whole;
    const char *chunk_fault;   /* a kind of fault of the chunk as a whole, or NULL */
    GArray *faults;            /* struct fault, of single copies; NULL if there are none */
    struct stripe_shape shape; /* zeroed unless it is encoded: then the faults are its fragments' */
    uint32_t hurt;             /* the fragments that have no whole copy */
};

bool verdict_is_clean(const struct verdict *verdict);
/* Whether a fault concerns the bytes of `extent`; and whether some are beyond recovery. Only
 * its index tells where the bytes of a compressed chunk are, so there it may be any extent's. */
bool verdict_affects(const struct verdict *verdict, const struct extent *extent);
bool verdict_loses(const struct verdict *verdict, const struct extent *extent);
