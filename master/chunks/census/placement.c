#include "master/chunks/census/placement.h"

#include <limits.h>
#include <string.h>

#include "master/chunks/census/balance.h"
#include "master/chunks/census/health.h"
#include "master/chunks/census/jobs.h"
#include "master/chunks/census/space.h"
#include "master/chunks/census/standing.h"
#include "master/chunks/census/stripes.h"
#include "master/chunks/census/tiers.h"

enum {
    /* Traffic is measured against the busiest server, or against a gigabit link if that is more. */
    LEAST_LINK_RATE = 125 * 1000 * 1000,
};

/* Summed, these rank a server; the lowest rank wins. */
enum {
    RANK_SLOW = 1,
    RANK_SAME_RACK = 2,
    RANK_SAME_ZONE = 4,
    RANK_EACH_IN_ZONE = 2,
    RANK_EACH_IN_RACK = 4 * CHUNK_COPIES_MAX,
    RANK_EACH_MISFIT = 1 << 13, /* for each point below FIT_MAX */
    RANK_SECOND_CHOICE = RANK_EACH_MISFIT * (FIT_MAX + 1),
    RANK_AVOIDED = 2 * RANK_SECOND_CHOICE,
    RANK_UNFIT = 2 * RANK_AVOIDED,
};

unsigned placement_spread(const struct holders *holders)
{
    unsigned spread = 0;
    for (size_t i = 0; i < holders->count; i++) {
        bool new_zone = true;
        bool new_rack = true;
        for (size_t j = 0; j < i; j++) {
            new_zone &= holders->servers[j]->zone != holders->servers[i]->zone;
            new_rack &= holders->servers[j]->rack != holders->servers[i]->rack;
        }
        spread += (new_zone ? 2U * CHUNK_COPIES_MAX : 0) + new_rack;
    }
    return spread;
}

unsigned placement_best_spread(const struct census *census, const struct holders *holders)
{
    unsigned copies = (unsigned)holders->count;
    return MIN(copies, places_count_zones(census, holders->policy)) * 2 * CHUNK_COPIES_MAX +
           MIN(copies, places_count_racks(census, holders->policy));
}

static double unit(double value)
{
    return value > 0 ? MIN(value, 1) : 0;
}

double placement_score(const struct census *census, const struct server *server)
{
    const struct cluster_settings *weights = &census->settings;
    const struct server_load *load = &server->load;
    double space = (double)load->free_bytes / (double)MAX(census->most_free, 1);
    double traffic =
        (double)load->network_rate / (double)MAX(census->most_traffic, LEAST_LINK_RATE);
    double sum = weights->weight_space + weights->weight_cpu + weights->weight_memory +
                 weights->weight_network + weights->weight_load;
    double score = weights->weight_space * unit(space) + weights->weight_cpu * unit(1 - load->cpu) +
                   weights->weight_memory * unit(1 - load->memory) +
                   weights->weight_network * unit(1 - traffic) +
                   weights->weight_load * unit(1 - load->load);
    return sum > 0 ? MAX(score / sum, 0.001) : 1; /* the worst server is still better than none */
}

/* For a new fragment of `whole`, under its policy. */
static bool fits_fragment(const struct census *census, const struct server *server,
                          struct chunk *whole, uint64_t bytes)
{
    const struct stripe *old = stripe_find(census, whole);
    uint64_t copy = chunk_disk_bytes(whole->id, whole->length);
    uint64_t present =
        old ? old->count * chunk_disk_bytes(old->fragments[0]->id, old->fragments[0]->length)
            : whole->copy_count * copy;
    if (!policy_is_coded(whole->policy) || policy_fragments(whole->policy) * bytes >= present)
        return space_room(server) >= bytes;
    return space_fits_with_reserve(census, server, bytes, copy_find(whole, server) ? copy : 0);
}

bool placement_invites(const struct census *census, const struct server *server, unsigned tier)
{
    return server_takes_copies(server) && server->reported &&
           standing_of(census, server) == STANDING_GOOD &&
           census->now >= server->maintenance_until && space_tier_has_room(census, server, tier);
}

static unsigned rank_of_fit(unsigned fit)
{
    return (FIT_MAX - fit) * RANK_EACH_MISFIT;
}

static unsigned fit_of_rank(unsigned rank)
{
    return FIT_MAX - rank % RANK_SECOND_CHOICE / RANK_EACH_MISFIT;
}

/* The part of a rank that is for places, on the best of the server's tiers. */
static unsigned rank_tiers(const struct census *census, const struct server *server,
                           const struct holders *holders, uint64_t needed, unsigned *best_tier)
{
    const struct place_list *list = places_named_by(census, holders->policy);
    *best_tier = TIER_ANY;
    if (!list || !list->names.have_labels || server->tiers_count < 2)
        return rank_of_fit(places_fit_with(census, holders, server, TIER_ANY));
    unsigned best = RANK_UNFIT;
    FOR_EACH_TIER (tier, server) {
        if (server->tiers[tier].total_bytes == 0 ||
            MIN(tier_room(server, tier), server->tiers[tier].roomiest_disk) < needed)
            continue;
        unsigned rank = rank_of_fit(places_fit_with(census, holders, server, tier));
        if (needed > 0 && !space_tier_has_room(census, server, tier))
            rank |= RANK_SECOND_CHOICE;
        if (rank < best ||
            (rank == best && tier_room(server, tier) > tier_room(server, *best_tier))) {
            best = rank;
            *best_tier = tier;
        }
    }
    return best;
}

static unsigned rank_with_tier(const struct census *census, const struct server *server,
                               const struct holders *holders, uint64_t needed, unsigned *tier)
{
    *tier = TIER_ANY;
    if (!server_takes_copies(server) ||
        MIN(space_room(server), space_in_one_piece(server)) < needed)
        return RANK_UNFIT;
    enum standing standing = standing_of(census, server);
    unsigned rank = standing == STANDING_SLOW ? RANK_SLOW : 0;
    if (standing >= STANDING_DOUBTED || census->now < server->maintenance_until ||
        (needed > 0 && space_room(server) < 2 * census->chunk_bytes))
        rank |= RANK_SECOND_CHOICE;
    for (size_t i = 0; i < holders->count; i++) {
        const struct server *holder = holders->servers[i];
        if (holder->host == server->host)
            return RANK_UNFIT;
        bool zone = holder->zone == server->zone, rack = holder->rack == server->rack;
        if (holders->evenly)
            rank += (zone ? RANK_EACH_IN_ZONE : 0U) + (rack ? RANK_EACH_IN_RACK : 0U);
        else
            rank |= (zone ? RANK_SAME_ZONE : 0U) | (rack ? RANK_SAME_RACK : 0U);
    }
    return MIN(rank | rank_tiers(census, server, holders, needed, tier), RANK_UNFIT);
}

static unsigned rank_of(const struct census *census, const struct server *server,
                        const struct holders *holders, uint64_t needed)
{
    return rank_with_tier(census, server, holders, needed, &(unsigned){0});
}

bool placement_rank(const struct census *census, const struct server *server,
                    const struct holders *holders, unsigned *rank, unsigned *tier)
{
    *rank = rank_with_tier(census, server, holders, 0, tier);
    return *rank < RANK_UNFIT;
}

/* The holder that the target had best replace, if the fit then rises above `fit`; or -1. */
static int find_replaced(const struct census *census, const struct holders *holders,
                         struct target target, unsigned fit)
{
    int host = -1, found = -1;
    for (size_t i = 0; i < holders->count; i++)
        if (holders->servers[i]->host == target.server->host)
            host = (int)i;
    /* Most servers would not help even if every holder stayed. */
    if (places_fit_with(census, holders, target.server, target.tier) <= fit)
        return -1;
    for (int i = MAX(host, 0); i < (host < 0 ? (int)holders->count : host + 1); i++) {
        struct holders then = *holders;
        then.servers[i] = target.server;
        then.tiers[i] = (uint8_t)target.tier;
        unsigned its_fit = places_fit(census, &then);
        if (its_fit > fit) {
            fit = its_fit;
            found = i;
        }
    }
    return found;
}

int placement_find_misplaced(const struct census *census, const struct holders *holders)
{
    if (places_are_filled(census, holders))
        return -1;
    unsigned fit = places_fit(census, holders);
    for (size_t i = 0; i < census->servers->len; i++) {
        struct server *server = server_at(census, i);
        FOR_EACH_TIER (tier, server) {
            int found = placement_invites(census, server, tier)
                            ? find_replaced(census, holders, (struct target){server, tier}, fit)
                            : -1;
            if (found >= 0)
                return found;
        }
    }
    return -1;
}

bool placement_has_better(const struct census *census, const struct holders *others,
                          const struct server *member)
{
    unsigned rank = member ? rank_of(census, member, others, WRITER_ROOM) : RANK_UNFIT;
    for (size_t i = 0; i < census->servers->len; i++) {
        const struct server *server = server_at(census, i);
        if (standing_of(census, server) < (member ? STANDING_SLOW : STANDING_DOUBTED) &&
            rank_of(census, server, others, WRITER_ROOM) < rank)
            return true;
    }
    return false;
}

/* A weighted draw among the servers of the best rank, in one pass. */
struct draw {
    unsigned rank;
    double total;
    struct target winner; /* without a server if all of that rank were busy */
};

static void draw_enter(struct census *census, struct draw *draw, struct target target,
                       unsigned rank, bool busy)
{
    if (rank >= RANK_UNFIT || rank > draw->rank)
        return;
    if (rank < draw->rank)
        *draw = (struct draw){.rank = rank};
    if (busy)
        return;
    double score = placement_score(census, target.server);
    draw->total += score;
    if (g_rand_double(census->random) * draw->total <= score)
        draw->winner = target;
}

static bool is_avoided(const struct census *census, const struct op_allocate *allocate,
                       const struct server *server)
{
    for (size_t i = 0; i < allocate->avoid_count; i++)
        if (strcmp(allocate->avoid[i], server->info.address) == 0)
            return i >= allocate->avoid_ages_ms_count ||
                   !standing_has_outlived(census, server, allocate->avoid_ages_ms[i]);
    return false;
}

bool placement_has_room(const struct census *census, struct chunk *chunk, uint64_t bytes,
                        unsigned copies)
{
    struct holders holders = {0};
    for (size_t i = 0; i < census->servers->len && holders.count < copies; i++) {
        struct server *server = server_at(census, i);
        uint64_t needed = copy_find(chunk, server) ? 0 : bytes;
        if (rank_of(census, server, &holders, needed) < RANK_UNFIT)
            holders.servers[holders.count++] = server;
    }
    return holders.count == copies;
}

bool placement_can_encode(const struct census *census, struct chunk *chunk, uint64_t bytes)
{
    struct holders holders = {0};
    unsigned wanted = policy_fragments(chunk->policy);
    for (size_t i = 0; i < census->servers->len && holders.count < wanted; i++) {
        struct server *server = server_at(census, i);
        if (rank_of(census, server, &holders, 0) < RANK_UNFIT &&
            standing_of(census, server) != STANDING_FAILING &&
            fits_fragment(census, server, chunk, bytes))
            holders.servers[holders.count++] = server;
    }
    return holders.count == wanted;
}

static int explain_short_chain(const struct census *census, size_t length, unsigned needed,
                               uint64_t bytes, struct error *error)
{
    unsigned up = space_count_hosts_with_a_disk(census);
    if (up >= needed && space_count_hosts_that_may_fit(census, bytes) < needed)
        return error_set(
            error, -ENOSPC,
            "the chunkservers are full: a write needs room on %u hosts, and %zu have it", needed,
            length);
    return error_set(error, -E_NO_SERVERS,
                     "a write needs chunkservers on %u hosts (min_copies), and %zu can take one",
                     needed, length);
}

/* A zone that no server is in needs no number. */
static uint32_t find_zone(const struct census *census, const char *name)
{
    for (size_t i = 0; name && *name && i < census->servers->len; i++)
        if (strcmp(server_at(census, i)->info.zone, name) == 0)
            return server_at(census, i)->zone;
    return 0;
}

static void group_by_zone(struct holders *chain, uint32_t first_zone)
{
    struct holders drawn = *chain;
    chain->count = 0;
    for (size_t leader = 0; leader <= drawn.count; leader++) {
        if (leader > 0 && !drawn.servers[leader - 1])
            continue;
        uint32_t zone = leader == 0 ? first_zone : drawn.servers[leader - 1]->zone;
        for (size_t i = 0; i < drawn.count; i++)
            if (drawn.servers[i] && drawn.servers[i]->zone == zone)
                holders_add(chain, g_steal_pointer(&drawn.servers[i]), drawn.tiers[i]);
    }
}

/* Its server is NULL if there is none. Only to reach `least` does a chain leave its near zone. */
static struct target draw_member(struct census *census, const struct op_allocate *allocate,
                                 const struct holders *chain, uint64_t bytes, unsigned least)
{
    struct draw draw = {.rank = RANK_UNFIT};
    for (size_t i = 0; i < census->servers->len; i++) {
        struct target target = {server_at(census, i), TIER_ANY};
        unsigned rank = rank_with_tier(census, target.server, chain, bytes, &target.tier);
        if (is_avoided(census, allocate, target.server)) {
            standing_note_trouble(census, target.server);
            rank |= chain->count < least ? RANK_AVOIDED : RANK_UNFIT;
        }
        if (!chain->zone || target.server->zone == chain->zone || chain->count < least)
            draw_enter(census, &draw, target, rank, false);
    }
    return draw.winner;
}

/* An early member may have taken a slot that later ones could fill, and left one that only it can.
 */
static void reconsider_tiers(const struct census *census, struct holders *chain, uint64_t bytes)
{
    for (size_t i = 0; i < chain->count && !places_are_filled(census, chain); i++) {
        struct holders others = *chain;
        unsigned tier = TIER_ANY;
        others.servers[i] = others.servers[--others.count];
        others.tiers[i] = others.tiers[others.count];
        if (rank_tiers(census, chain->servers[i], &others, bytes, &tier) < RANK_SECOND_CHOICE)
            chain->tiers[i] = (uint8_t)tier;
    }
}

int placement_choose_chain(struct census *census, const struct op_allocate *allocate,
                           struct holders *chain, struct error *error)
{
    unsigned copies = policy_copies(allocate->policy, census->settings.copies);
    unsigned least = space_shortest_chain(census, allocate->policy);
    /* Bytes that were accepted on credit may take some of the room that is kept from it. */
    uint64_t first = allocate->first != 0 ? chunk_disk_bytes_at_most(allocate->first) : WRITER_ROOM;
    uint64_t bytes = MAX(first, WRITER_ROOM);
    unsigned hosts =
        least + allocate->chain_cut; /* any one of them may be the one that is cut off */
    if (first < bytes && space_count_hosts_that_may_fit(census, bytes) < hosts)
        bytes = first;
    if (allocate->chain_cut && space_count_hosts_that_may_fit(census, bytes) < hosts &&
        space_count_hosts_with_a_disk(census) >= hosts)
        return error_set(
            error, -ENOSPC,
            "the chunkservers that have room cannot reach each other, and the rest are "
            "full");
    uint32_t writer = find_zone(census, allocate->zone);
    *chain = (struct holders){.policy = allocate->policy,
                              .zone = places_near_zone(census, allocate->policy, writer)};
    while (chain->count < copies) {
        struct target member = draw_member(census, allocate, chain, bytes, least);
        if (!member.server)
            break;
        holders_add(chain, member.server, member.tier);
    }
    reconsider_tiers(census, chain, bytes);
    group_by_zone(chain, chain->zone ? chain->zone : writer);
    if (chain->count == copies)
        return 0;
    if (chain->count < least)
        return explain_short_chain(census, chain->count, least, bytes, error);
    if (space_count_live_hosts(census) < copies &&
        (census->now < census->gathering_until || space_count_awaited_hosts(census) > 0))
        return error_set(error, -E_NO_SERVERS, "chunkservers are still joining");
    return 0;
}

int placement_choose_target(struct census *census, const struct target_request *request,
                            struct target *target)
{
    uint64_t bytes = chunk_disk_bytes(request->chunk->id, request->chunk->length);
    const struct stripe *draft =
        request->chunk->erasure.in_draft ? stripe_around(request->chunk) : NULL;
    struct draw draw = {.rank = RANK_UNFIT};
    if (request->chunk->copy_count == CHUNK_COPIES_MAX)
        return -E_NO_SERVERS;
    for (size_t i = 0; i < census->servers->len; i++) {
        struct server *server = server_at(census, i);
        unsigned tier = TIER_ANY;
        unsigned rank = rank_with_tier(census, server, request->holders, bytes, &tier);
        if (rank == RANK_UNFIT && draft && fits_fragment(census, server, draft->whole, bytes))
            rank = rank_with_tier(census, server, request->holders, 0, &tier) | RANK_SECOND_CHOICE;
        if (rank > draw.rank || !server->reported || fit_of_rank(rank) < request->least_fit ||
            (request->shunned_zone && server->zone == request->shunned_zone) ||
            (copy_find(request->chunk, server) &&
             (server != request->shifting || tier == TIER_ANY)))
            continue;
        if ((request->background || draft) && standing_of(census, server) == STANDING_FAILING)
            continue;
        /* Stranded room is wanted even if it is little, or its server has had trouble. */
        if (request->background && (rank >= RANK_SECOND_CHOICE || rank & RANK_SLOW) &&
            !(request->relieved && census->balance.roomy_hosts > 0))
            continue;
        if (request->relieved && !balance_evens_out(census, request->relieved, server, bytes))
            continue;
        bool busy =
            !jobs_have_room(census, server, LANE_TRANSFER, request->background) ||
            (health_is_distant(census, request->chunk, server) && !jobs_may_cross(census, server));
        draw_enter(census, &draw, (struct target){server, tier}, rank, busy);
    }
    *target = draw.winner;
    if (draw.winner.server)
        return 0;
    return draw.rank == RANK_UNFIT ? -E_NO_SERVERS : -E_BUSY;
}
