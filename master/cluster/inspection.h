/* Has every copy of a chunk read now, and says what was found. Plain functions on the census. */
#pragma once

#include "master/cluster/faults.h"

/* While one lasts, the chunk is not repaired: what was wrong must not vanish before it is seen. */
struct inspection {
    uint64_t chunk;
    uint64_t began_at;
    bool reading; /* false while the chunk has yet to be sealed */
    uint32_t failures_before;
    uint16_t servers[CHUNK_COPIES_MAX]; /* that had a copy at the start */
    size_t server_count;
};

struct verdict {
    uint64_t chunk;
    uint64_t length;
    unsigned copies_read;
    bool any_whole;
    const char *chunk_fault; /* a kind of fault of the chunk as a whole, or NULL */
    GArray *faults;          /* struct fault, of single copies; NULL if there are none */
};

/* False if the chunk is gone, or holds nothing. */
bool inspection_begin(struct census *census, uint64_t chunk, struct inspection *inspection);
/* True once it is over, with `verdict` filled in. */
bool inspection_step(struct census *census, struct inspection *inspection, struct verdict *verdict);
void inspection_abandon(struct census *census, const struct inspection *inspection);

bool verdict_is_clean(const struct verdict *verdict);
/* Whether a fault concerns the bytes of `extent`; and whether some are intact in no copy. */
bool verdict_affects(const struct verdict *verdict, const struct extent *extent);
bool verdict_loses(const struct verdict *verdict, const struct extent *extent);
