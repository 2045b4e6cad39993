#include "master/chunks/census/move_targets.h"

#include "common/base/order.h"
#include "master/chunks/census/health.h"
#include "master/chunks/census/jobs.h"
#include "master/chunks/census/pressure.h"
#include "master/chunks/census/space.h"
#include "master/chunks/census/standing.h"
#include "master/chunks/census/stripes.h"

enum {
    HURRIED_JOBS_MAX = 16,
    AMPLE_SHARE = 32, /* of a server: with so much left free, nobody misses what a move takes */
};

struct offer {
    struct server *server;
    unsigned rank, tier;
    bool settles; /* it will be out of its reserve once the sources have gone */
    bool busy;
    uint64_t held; /* bytes of the sources */
    uint64_t room;
};

static void add_copies(struct chunk *chunk, uint64_t *held)
{
    FOR_EACH_COPY (copy, chunk)
        held[copy->server] += copy_is_whole(copy) ? chunk_disk_bytes(chunk->id, chunk->length) : 0;
}

/* Returns the most hosts that any of them could lose, plus one. */
static unsigned survey_sources(const struct census *census, const struct move_request *request,
                               uint64_t *held)
{
    unsigned safest = 0;
    for (size_t i = 0; i < request->sources_count; i++) {
        struct chunk *source = chunk_find(census, request->sources[i]);
        const struct stripe *stripe = source ? stripe_find(census, source) : NULL;
        if (!source)
            continue;
        add_copies(source, held);
        for (unsigned j = 0; stripe && j < stripe->count; j++)
            add_copies(stripe->fragments[j], held);
        safest = MAX(safest, stripe ? source->spare_hosts : health_tally(census, source).whole);
    }
    return safest;
}

/* A server lends its reserve only up to a point; beyond that, a move would take room that has been
 * promised to writers. It may all the same if nothing else is under way to make room. */
static bool is_busy(const struct census *census, const struct move_request *request,
                    struct server *server, uint64_t bytes)
{
    const struct server_load *load = &server->load;
    uint64_t taken = server->reserve_job_bytes + bytes;
    bool alone = server->reserve_job_bytes == 0 && server->to_free + server->freeing == 0;
    if (!alone && taken > load->lendable_bytes &&
        taken + load->total_bytes / AMPLE_SHARE > load->free_bytes)
        return true;
    return request->hurried
               ? server->reserve_jobs >= HURRIED_JOBS_MAX
               : !jobs_have_room(census, server, LANE_TRANSFER, census_is_repair_waiting(census));
}

/* Settling comes first, or the room would gather on a server that is avoided for a while, and the
 * others would sink into their reserves. */
static int compare_offers(const struct offer *a, const struct offer *b)
{
    if (a->settles != b->settles)
        return ORDER(b->settles, a->settles);
    if (a->rank != b->rank)
        return ORDER(a->rank, b->rank);
    if (a->settles && a->held != b->held)
        return ORDER(b->held, a->held);
    return a->busy != b->busy ? ORDER(a->busy, b->busy) : ORDER(b->room, a->room);
}

/* A server that calls the master but cannot reach its peers fails each move that needs their bytes.
 * It may well have the most room, and so be chosen for every one while writers wait. */
static bool would_fail_writers(const struct census *census, const struct server *server)
{
    return pressure_has_waiters(census) && server->state == SERVER_LIVE &&
           standing_of(census, server) == STANDING_FAILING;
}

/* Its server is NULL if there is none. */
static struct offer find_best(const struct census *census, const struct move_request *request,
                              const struct holders *targets, const uint64_t *held, bool optional)
{
    uint64_t bytes = chunk_disk_bytes_at_most(request->length);
    struct offer best = {0};
    for (size_t i = 0; i < census->servers->len; i++) {
        struct server *server = server_at(census, i);
        uint64_t returned = request->empties ? held[i] : 0;
        struct offer offer = {.server = server,
                              .settles = space_room(server) + returned >= bytes,
                              .held = held[i],
                              .room = space_room_with_reserve(server)};
        if (!server->reported || would_fail_writers(census, server) ||
            !placement_rank(census, server, targets, &offer.rank, &offer.tier) ||
            !space_fits_with_reserve(census, server, bytes, returned) ||
            (optional && !offer.settles))
            continue;
        offer.busy = is_busy(census, request, server, bytes);
        if (!best.server || compare_offers(&offer, &best) < 0)
            best = offer;
    }
    return best;
}

int move_targets_choose(struct census *census, const struct move_request *request,
                        struct holders *targets, unsigned *least)
{
    g_autofree uint64_t *held = g_new0(uint64_t, census->servers->len + 1);
    unsigned safest = survey_sources(census, request, held);
    unsigned wanted = policy_copies(request->policy, census->settings.copies);
    unsigned shortest = MIN((unsigned)census->settings.min_copies, wanted);
    bool busy = false;
    unsigned failing = 0;
    for (size_t i = 0; i < census->servers->len; i++)
        failing += would_fail_writers(census, server_at(census, i));
    if (failing > 0)
        safest = MIN(safest, MAX(census->hosts, failing) - failing);
    *least = request->hurried ? CLAMP(safest, shortest, wanted) : wanted;
    *targets = (struct holders){.policy = request->policy};
    while (targets->count < wanted) {
        bool optional = targets->count >= *least;
        struct offer best = find_best(census, request, targets, held, optional);
        if (!best.server)
            break;
        busy |= best.busy;
        holders_add(targets, best.server, best.tier);
    }
    if (targets->count >= *least)
        return busy ? -E_BUSY : 0;
    /* What is under way will bring room. */
    return census->pressure.moves > 0 || pressure_awaits_deletes(census) ? -E_BUSY : -E_NO_SERVERS;
}
