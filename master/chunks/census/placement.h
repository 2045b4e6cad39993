/* Where new copies go. space.h counts the room that there is for them.
 *
 * Copies never share a host. Among the rest, a server that has room and has given no trouble beats
 * one that fits the policy's places (places.h), which beats one in a new zone, which beats one in a
 * new rack, which beats one that is not slow. Among equals the choice is random, in proportion to
 * placement_score. */
#pragma once

#include "master/chunks/census/places.h"

/* Where one copy can go. */
struct target {
    struct server *server;
    unsigned tier; /* TIER_ANY unless the policy tells the server's disks apart */
};

/* Higher for more zones, and then for more racks. */
unsigned placement_spread(const struct holders *holders);
unsigned placement_best_spread(const struct census *census, const struct holders *holders);

double placement_score(const struct census *census, const struct server *server); /* 0..1 */

/* -ENOSPC or -E_NO_SERVERS. Addresses to `avoid` are used only to reach min_copies. The
 * members of each zone follow one another, the writer's first, so that bytes cross only once. */
int placement_choose_chain(struct census *census, const struct op_allocate *allocate,
                           struct holders *chain, struct error *error);

struct target_request {
    struct chunk *chunk;           /* servers with any copy of it are left out */
    const struct holders *holders; /* the copies that are to stay */
    bool background;
    const struct server *relieved; /* for balance: only a server that evens things out with this */
    unsigned least_fit;            /* that the holders must have with it */
    const struct server *shifting; /* its copy may go to another of its tiers */
    uint32_t shunned_zone;         /* if not 0, its servers are left out */
};

/* A server for one more copy. -E_BUSY while the best ones have enough to do; else -E_NO_SERVERS. */
int placement_choose_target(struct census *census, const struct target_request *request,
                            struct target *target);

/* Whether the server may join the holders, room aside; and if so its `rank`, of which the lowest is
 * best, and the `tier` that gives it that. */
bool placement_rank(const struct census *census, const struct server *server,
                    const struct holders *holders, unsigned *rank, unsigned *tier);

/* Whether a server of good standing would rank before `member` in a chain with the others. Without
 * a member: whether any that has had no trouble could join them. */
bool placement_has_better(const struct census *census, const struct holders *others,
                          const struct server *member);

/* Whether a copy that can wait, or a chain that has a choice, would go there. */
bool placement_invites(const struct census *census, const struct server *server, unsigned tier);

/* The holder whose copy would raise their fit by going somewhere that invites it; or -1. */
int placement_find_misplaced(const struct census *census, const struct holders *holders);

/* Whether enough hosts have room for a fragment of `bytes`. They lend their reserves if the stripe
 * will take less than the chunk does now. */
bool placement_can_encode(const struct census *census, struct chunk *chunk, uint64_t bytes);

/* Whether `copies` live hosts have `chunk`, or room for `bytes`. */
bool placement_has_room(const struct census *census, struct chunk *chunk, uint64_t bytes,
                        unsigned copies);
