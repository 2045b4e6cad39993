/* The places that policies name, and how well a set of copies fills them. Tiers and zones are both
 * this one mechanism.
 *
 * A policy has a *slot* for each copy or fragment, and its places are dealt out to the slots in
 * turn. No copy belongs to a particular slot: copies are matched to slots as well as they can be.
 * The outcome is one number, the *fit*, which is higher for
 *   1. more copies in the zones that slots name; then for
 *   2. more copies in slots whose label they have too; then for
 *   3. the earlier slots being the filled ones.
 * A move for the sake of places raises the fit, and no move at leisure lowers it. So moving ends.
 */
#pragma once

#include "master/chunks/census/chunk_table.h"

/* The servers that a chunk is, or is to be, on. */
struct holders {
    struct server *servers[CHUNK_COPIES_MAX];
    uint8_t tiers[CHUNK_COPIES_MAX];
    size_t count;
    bool evenly;     /* for fragments: the rack with the fewest is best, and then the zone */
    bool full;       /* the slots are taken, so a newcomer only has to suit some place */
    uint32_t policy; /* whose places they are to fill */
    uint32_t zone;   /* if not 0, every place counts as being in this one */
};

void holders_add(struct holders *holders, struct server *server,
                 unsigned tier); /* if there is room */
void holders_add_copy(const struct census *census, struct holders *holders,
                      const struct copy *copy);

/* Numbers of the census's domains, or 0 for any. */
struct place {
    uint32_t label, zone;
};

/* What the census knows of one policy_row. */
struct place_list {
    struct arena arena;
    const char *text;
    struct place_names names;
    struct place items[PLACES_MAX];
    uint64_t lag_ms, after_ms;
    uint32_t cold;

    uint64_t bytes, misplaced_bytes;            /* the live ones of the chunks that have it */
    uint64_t bytes_by_slots[FRAGMENTS_MAX + 1]; /* the first of those */
    uint32_t misplaced_policy;                  /* of one such chunk */
    uint32_t racks, zones; /* with a server that takes copies and suits some place */
};

void places_learn(struct census *census, uint32_t number, const struct policy_row *row);
/* Fills in one that starts zeroed. The caller frees its arena. */
void place_list_init(struct census *census, struct place_list *list, const struct policy_row *row);
void place_list_free(void *pointer);

const struct place_list *places_of(const struct census *census, uint32_t policy); /* or NULL */
const struct place_list *places_named_by(const struct census *census,
                                         uint32_t policy); /* likewise */

void places_count_chunk(struct census *census, const struct chunk *chunk, uint64_t bytes);
void places_review(struct census *census);

/* How far the copies of a policy can be spread. */
unsigned places_count_racks(const struct census *census, uint32_t policy);
unsigned places_count_zones(const struct census *census, uint32_t policy);

enum {
    FIT_ONE_PLACED = 1 << 4,
    FIT_ONE_ZONE = 1 << 9,
    FIT_MAX = (1 << 14) - 1,
};

static inline unsigned fit_zones(unsigned fit)
{
    return fit / FIT_ONE_ZONE;
}

static inline unsigned fit_placed(unsigned fit)
{
    return fit % FIT_ONE_ZONE / FIT_ONE_PLACED;
}

/* Both are 0 for a policy without places. The second is as if that server joined the holders. */
unsigned places_fit(const struct census *census, const struct holders *holders);
unsigned places_fit_with(const struct census *census, const struct holders *holders,
                         const struct server *server, unsigned tier);

bool places_are_filled(const struct census *census,
                       const struct holders *holders); /* no copy is out */
/* Whether `copies` copies could be in more of the named zones than the holders are. */
bool places_lack_zone(const struct census *census, const struct holders *holders, unsigned copies);

/* A bit for each holder that has the label of the first place; 0 if that tells none apart. */
uint32_t places_preferred(const struct census *census, const struct holders *holders);

/* The zone that a write stays in; 0 unless the policy has a lag. `writer` may be 0. */
uint32_t places_near_zone(const struct census *census, uint32_t policy, uint32_t writer);

struct shortfall {
    unsigned place;         /* its index */
    unsigned needed, hosts; /* if there are enough, other places need them too */
};

typedef bool (*tier_test)(const struct census *census, const struct server *server, unsigned tier);

/* Whether distinct hosts with tiers that pass `test` cannot fill all slots. A server that has yet
 * to call this master is asked about with TIER_ANY, and may have any label. */
bool places_fall_short(const struct census *census, const struct place_list *list, unsigned slots,
                       tier_test test, struct shortfall *shortfall);

/* What is about to be drained. */
struct departure {
    const struct server *server;
    const struct disk_report *disk; /* NULL for all of that server's */
};

/* Whether the members would have to leave a slot empty that they can fill now. */
bool places_need(const struct census *census, const struct place_list *list, unsigned slots,
                 struct departure departure, struct shortfall *shortfall);
