/* The mount's grants to read.
 *
 * An unconfined token has one for every chunk, which its polls renew. Any other gets one for each
 * extent of an open file, and what it fetches with that is blank outside the extent. So a piece
 * belongs to the range that was granted, and serves no other. */
#pragma once

#include "fuse/client/piece.h"

struct file;

/* Counted references. */
struct read_grant {
    struct extent extent; /* zeroed in the grant for every chunk */
    uint64_t fragment;    /* copies_first_fragment of its chunk, when it was given */
    uint64_t renew_ms;    /* on clock_ms, as the next is */
    uint64_t until_ms;    /* 0 once it has been of no use */
    char text[];
};

struct read_grant *read_grant_ref(struct read_grant *grant); /* both may be given NULL */
void read_grant_unref(struct read_grant *grant);

struct grants {
    struct read_grant *all; /* NULL if the token is confined */
    uint64_t refusals;      /* by chunkservers, so far */
};

void grants_free(struct client *client);
void grants_take_all(struct client *client, const struct issued_grant *issued);
bool grants_want_renewal(const struct client *client);

/* Until when a grant that has just arrived is used. That leaves time for it to travel. */
uint64_t grants_use_until(const struct issued_grant *issued);

/* The slices of `extent`, as far as one grant covers them; none if there is no grant. It holds no
 * reference. */
struct slice_range grants_slices_of(struct client *client, const struct file *file,
                                    const struct extent *extent);

/* As piece_get for those slices, and asks the master for a grant if need be. -E_GRANT_EXPIRED if
 * the file no longer has this extent: the node's extents are then new. */
int grants_get_piece(struct client *client, const struct caller *caller, struct file *file,
                     const struct extent *extent, enum piece_use use, struct piece **piece);
