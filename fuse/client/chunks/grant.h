/* Grants to read chunks. An unconfined token has one for every chunk, which is kept here, and which
 * its polls renew. Any other has grants for ranges, which read/grants.h keeps. */
#pragma once

#include "fuse/client/chunks/chunks.h"

/* Counted references. */
struct read_grant {
    struct extent extent; /* zeroed in the grant for every chunk */
    uint64_t fragment;    /* copies_first_fragment of its chunk, when it was given */
    uint64_t renew_ms;    /* on clock_ms, as the next is */
    uint64_t until_ms;    /* 0 once it has been of no use */
    char text[];
};

struct read_grant *read_grant_new(const struct issued_grant *issued, struct extent extent);
struct read_grant *read_grant_ref(struct read_grant *grant); /* both may be given NULL */
void read_grant_unref(struct read_grant *grant);

void grant_take_all(struct chunks *chunks, const struct issued_grant *issued);
bool grant_wants_renewal(const struct chunks *chunks);
void grant_drop_all(struct chunks *chunks);
bool grant_covers_all(const struct chunks *chunks);

/* Until when a grant that has just arrived is used. That leaves time for it to travel. */
uint64_t grant_use_until(const struct issued_grant *issued);
