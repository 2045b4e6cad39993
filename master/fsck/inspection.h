/* Has every copy of a chunk read now, and says what was found. Plain functions on the census. */
#pragma once

#include "master/fsck/verdict.h"

/* While one lasts, the chunk is not repaired: what was wrong must not vanish before it is seen. */
struct inspection {
    uint64_t chunk;
    uint64_t began_at;
    bool reading; /* false while the chunk has yet to be sealed */
    uint32_t failures_before;
    uint16_t servers[CHUNK_COPIES_MAX]; /* that had a copy at the start */
    size_t server_count;
    struct stripe_inspection *stripe; /* for an encoded chunk, in place of all that */
};

/* False if the chunk is gone, holds nothing or is a fragment. One that has begun must be stepped
 * to its end, or abandoned. */
bool inspection_begin(struct census *census, uint64_t chunk, struct inspection *inspection);
/* True once it is over, with `verdict` filled in. */
bool inspection_step(struct census *census, struct inspection *inspection, struct verdict *verdict);
void inspection_abandon(struct census *census, const struct inspection *inspection);
