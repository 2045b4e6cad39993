#include "master/chunks/repair/repair.h"

#include "master/chunks/census/balance.h"
#include "master/chunks/census/compressed.h"
#include "master/chunks/census/faults.h"
#include "master/chunks/census/heat.h"
#include "master/chunks/census/jobs.h"
#include "master/chunks/census/pressure.h"
#include "master/chunks/census/space.h"
#include "master/chunks/census/zones.h"
#include "master/chunks/repair/stripe_repair.h"

static void gather(const struct census *census, struct chunk *chunk, copy_test counts,
                   const struct copy *except, struct holders *holders)
{
    holders->count = 0;
    holders->evenly = holders->full = false;
    holders->policy = chunk->policy;
    holders->zone = 0;
    FOR_EACH_COPY (copy, chunk)
        if (copy != except && counts(census, copy))
            holders_add_copy(census, holders, copy);
}

static bool has_host(const struct holders *holders, const struct server *server)
{
    for (size_t i = 0; i < holders->count; i++)
        if (holders->servers[i]->host == server->host)
            return true;
    return false;
}

struct copy *repair_find_mendable(const struct census *census, struct chunk *chunk,
                                  const struct holders *holders)
{
    /* They take turns, or one whose server cannot mend it would keep the others waiting. */
    const struct trouble *trouble = trouble_find(census, chunk);
    size_t first = trouble ? trouble->failures : 0;
    for (size_t i = 0; i < chunk->copy_count; i++) {
        struct copy *copy = &chunk_copies(chunk)[(first + i) % chunk->copy_count];
        const struct server *server = copy_server(census, copy);
        if (copy_is_faulty(copy) && !copy->busy && server_takes_copies(server) &&
            !has_host(holders, server))
            return copy;
    }
    return NULL;
}

/* A faulty copy that would add to the chunk's redundancy if it were made whole where it is. */
static struct copy *find_mendable(const struct census *census, struct chunk *chunk)
{
    struct holders holders;
    gather(census, chunk, copy_is_expected, NULL, &holders);
    return repair_find_mendable(census, chunk, &holders);
}

/* The confirmed copy that the chunk can best do without. */
static struct copy *find_dispensable(const struct census *census, struct chunk *chunk)
{
    struct copy *best = NULL;
    uint64_t best_merit = 0;
    FOR_EACH_COPY (copy, chunk) {
        if (!copy_is_confirmed(census, copy))
            continue;
        const struct server *server = copy_server(census, copy);
        struct holders rest;
        gather(census, chunk, copy_is_confirmed, copy, &rest);
        /* A move that makes room for writers may cost a label, but not a zone. */
        uint64_t fit = places_fit(census, &rest);
        bool yields = copy->leaving && fit > 0 && pressure_is_on(census);
        uint64_t merit = (uint64_t)has_host(&rest, server) << 48 | fit / FIT_ONE_ZONE << 40 |
                         (uint64_t)yields << 39 | fit % FIT_ONE_ZONE << 24 |
                         placement_spread(&rest) << 1 | copy->leaving;
        if (!best || merit > best_merit ||
            (merit == best_merit &&
             server_excess(server) > server_excess(copy_server(census, best)))) {
            best = copy;
            best_merit = merit;
        }
    }
    return best;
}

/* The copy to move for balance, or NULL. One that could not be dropped would only take room. */
static struct copy *find_fullest(const struct census *census, struct chunk *chunk)
{
    if (!balance_concerns(census, chunk) || !repair_may_drop(census, chunk))
        return NULL;
    struct holders holders;
    gather(census, chunk, copy_is_confirmed, NULL, &holders);
    int index = balance_find_source(census, &holders);
    return index < 0 ? NULL : copy_find(chunk, holders.servers[index]);
}

static bool lacks_copies(const struct census *census, const struct chunk *chunk,
                         const struct tally *tally)
{
    /* A server that has yet to report may hold one, but none of a chunk that is being filled. */
    unsigned unknown = chunk_is_filling(chunk) ? 0 : census->unknown;
    return tally->expected + unknown < chunk_wanted_copies(census, chunk) &&
           census->now >= census->gathering_until;
}

static bool is_badly_spread(const struct census *census, struct chunk *chunk)
{
    if (places_count_racks(census, chunk->policy) < 2 || census->away > 0 || census->unknown > 0)
        return false;
    struct holders holders;
    gather(census, chunk, copy_is_confirmed, NULL, &holders);
    return placement_spread(&holders) < placement_best_spread(census, &holders);
}

/* While room is short, copies go wherever there is some. */
bool repair_heeds_labels(const struct census *census, const struct chunk *chunk)
{
    return chunk->misplaced && census->unknown == 0 && !pressure_is_on(census);
}

/* The copy to move for the sake of its policy's places, or NULL. Fragments that are about to take
 * over will be made in the right places. */
static struct copy *find_misplaced(const struct census *census, struct chunk *chunk)
{
    uint32_t coding = stripe_wanted_coding(chunk);
    if (!repair_heeds_labels(census, chunk) || !repair_may_drop(census, chunk) ||
        (coding && census->hosts >= policy_fragments(coding) && !chunk->erasure.cramped))
        return NULL;
    struct holders holders;
    gather(census, chunk, copy_is_confirmed, NULL, &holders);
    int index = placement_find_misplaced(census, &holders);
    return index < 0 ? NULL : copy_find(chunk, holders.servers[index]);
}

/* A copy for a zone that lacks one is made like a repair, and repair_drop_extras does the rest.
 * False if no server can take one now. */
static bool plan_zone_copy(const struct census *census, struct chunk *chunk,
                           struct holders *holders, struct target_request *request)
{
    if (!chunk->behind || !chunk->misplaced || chunk->erasure.striped ||
        census->now < census->gathering_until)
        return false;
    gather(census, chunk, copy_is_expected, NULL, holders);
    for (size_t i = 0; census->unknown > 0 && i < census->servers->len; i++) {
        struct server *server = server_at(census, i);
        if (!server->known && server_is_member(server) && !copy_find(chunk, server))
            holders_add(holders, server, TIER_ANY); /* it may have one */
    }
    *request = (struct target_request){.chunk = chunk,
                                       .holders = holders,
                                       .least_fit = (fit_zones(places_fit(census, holders)) + 1) *
                                                    FIT_ONE_ZONE};
    if (!zones_lack_copy(census, chunk, holders)) {
        if (!zones_await_crossing(census, holders))
            return false;
        holders->full = true;
        request->least_fit = 1;
        request->shunned_zone = holders->servers[0]->zone;
    }
    for (size_t i = 0; i < census->servers->len; i++) {
        const struct server *server = server_at(census, i);
        if (server_takes_copies(server) && space_room(server) >= chunk->length &&
            !copy_find(chunk, server) &&
            (!request->shunned_zone || server->zone != request->shunned_zone) &&
            places_fit_with(census, holders, server, TIER_ANY) >= request->least_fit)
            return true;
    }
    return false;
}

static bool wants_zone_copy(const struct census *census, struct chunk *chunk)
{
    struct holders holders;
    struct target_request request;
    return plan_zone_copy(census, chunk, &holders, &request);
}

/* New bytes that can still keep their lag do not queue behind a change of policy. */
static enum urgency zone_copy_urgency(const struct census *census, const struct chunk *chunk)
{
    enum {
        RECENT_LAGS = 4
    };
    uint64_t lag_ms = places_of(census, chunk->policy)->lag_ms;
    return chunk_age_ms(census, chunk) < RECENT_LAGS * lag_ms ? URGENCY_MORE_COPIES
                                                              : URGENCY_REPLACE;
}

bool repair_has_job(struct chunk *chunk)
{
    FOR_EACH_COPY (copy, chunk)
        if (copy->busy)
            return true;
    return false;
}

static bool wants_hot_copy(const struct census *census, struct chunk *chunk,
                           const struct tally *tally)
{
    unsigned hot = heat_copies(census, chunk);
    return tally->expected < MIN(hot, census->hosts) && tally->confirmed == tally->present &&
           tally->confirmed >= chunk_wanted_copies(census, chunk) && !chunk->erasure.striped &&
           !chunk_is_filling(chunk) && !repair_has_job(chunk);
}

static bool wants_move(const struct census *census, struct chunk *chunk, const struct tally *tally)
{
    unsigned wanted = chunk_wanted_copies(census, chunk);
    if (tally->confirmed != wanted || tally->present != wanted || chunk_is_filling(chunk) ||
        chunk->erasure.striped || repair_has_job(chunk))
        return false;
    return find_misplaced(census, chunk) || is_badly_spread(census, chunk) ||
           find_fullest(census, chunk);
}

bool repair_settles_for_remains(const struct census *census, const struct chunk *chunk,
                                const struct tally *tally)
{
    return tally->whole == 0 && !chunk->erasure.striped && !chunk->erasure.is_fragment &&
           trouble_is_lasting(census, chunk);
}

static bool holds_remains(const struct census *census, const struct copy *copy)
{
    const struct server *server = copy_server(census, copy);
    return copy->state != COPY_ABSENT && copy->state != COPY_DIFFERENT && !copy->deleting &&
           !server->written_off && !copy_is_draining(census, copy) &&
           !copy_has_vanished(census, copy);
}

/* The slices that are not lost need their copies as much as any others. */
static bool lacks_remains(const struct census *census, struct chunk *chunk,
                          const struct tally *tally)
{
    if (!repair_settles_for_remains(census, chunk, tally))
        return false;
    struct holders holders;
    gather(census, chunk, holds_remains, NULL, &holders);
    return lacks_copies(census, chunk, &(struct tally){.expected = (unsigned)holders.count});
}

/* Mends that could not work are no reason to put off what can. */
static bool is_held_back(const struct census *census, struct chunk *chunk,
                         const struct tally *tally)
{
    return trouble_holds_back(census, chunk) &&
           !(trouble_find(census, chunk)->futile &&
             (tally->whole > 0 || lacks_remains(census, chunk, tally)));
}

enum urgency repair_urgency(const struct census *census, struct chunk *chunk,
                            const struct tally *tally)
{
    unsigned wanted = chunk_wanted_copies(census, chunk);
    const struct stripe *stripe = stripe_find(census, chunk);
    if (stripe && stripe_wanted_coding(chunk))
        return stripe_repair_urgency(census, stripe);
    /* On the way back from a stripe, the new copies are also its repair. */
    if ((tally->present == 0 && !stripe) || tally->transferring || tally->disputed ||
        chunk->repair.checking || !chunk_is_needed(chunk) || is_held_back(census, chunk, tally))
        return URGENCY_COUNT;
    /* A plain copy of the first would agree with it, and so vouch for bytes that nobody checked. */
    if (compressed_of(chunk) && chunk->compaction.filling && chunk->live == 0 && tally->whole < 2)
        return URGENCY_COUNT;
    bool mend = tally->faulty > 0 && tally->whole < wanted && find_mendable(census, chunk);
    if (!mend && !lacks_copies(census, chunk, tally) && tally->whole > 0 &&
        wants_zone_copy(census, chunk))
        return zone_copy_urgency(census, chunk);
    if (!mend && !lacks_copies(census, chunk, tally))
        return wants_hot_copy(census, chunk, tally) || wants_move(census, chunk, tally)
                   ? URGENCY_MOVE
                   : URGENCY_COUNT;
    if (tally->whole >= wanted || chunk->live == 0)
        return URGENCY_REPLACE;
    enum urgency own = tally->whole <= 1   ? URGENCY_LAST_COPY
                       : tally->whole == 2 ? URGENCY_TWO_COPIES
                                           : URGENCY_MORE_COPIES;
    /* It is as safe as the safer of its two forms. */
    return stripe ? MAX(own, stripe_danger(census, stripe)) : own;
}

int repair_start_mend(struct census *census, struct chunk *chunk, struct copy *copy)
{
    if (!jobs_have_room(census, copy_server(census, copy), LANE_TRANSFER, false))
        return -E_BUSY;
    job_start(census, chunk, copy, copy->state == COPY_DIFFERENT ? JOB_REPLACE : JOB_COPY);
    return 0;
}

static int start_request(struct census *census, const struct target_request *request)
{
    struct target target;
    int code = placement_choose_target(census, request, &target);
    if (code == 0)
        job_start_new(census, request->chunk, target.server, target.tier, JOB_COPY);
    return code;
}

static int start_copy(struct census *census, struct chunk *chunk, copy_test counts)
{
    struct holders holders;
    gather(census, chunk, counts, NULL, &holders);
    return start_request(census, &(struct target_request){.chunk = chunk, .holders = &holders});
}

static int start_hot_copy(struct census *census, struct chunk *chunk)
{
    struct holders holders;
    gather(census, chunk, copy_is_expected, NULL, &holders);
    holders.full = true;
    return start_request(census, &(struct target_request){
                                     .chunk = chunk,
                                     .holders = &holders,
                                     .background = true,
                                     .least_fit = places_named_by(census, chunk->policy) ? 1 : 0});
}

int repair_choose_move(struct census *census, const struct move_plan *plan, struct target *target)
{
    const struct server *source = copy_server(census, plan->from);
    unsigned fit = places_fit_with(census, plan->rest, source, plan->from->tier);
    struct target_request request = {
        .chunk = plan->chunk, .holders = plan->rest, .background = true, .least_fit = fit};
    if (plan->reason == MOVE_FOR_PLACES) {
        request.least_fit++;
        request.shifting = source;
    } else if (plan->reason == MOVE_FOR_BALANCE) {
        request.relieved = source;
        if (census->balance.roomy_hosts > 0)
            request.least_fit = fit_zones(fit) * FIT_ONE_ZONE;
    }
    return placement_choose_target(census, &request, target);
}

void repair_begin_move(struct census *census, const struct move_plan *plan, struct target target)
{
    if (target.server == copy_server(census, plan->from)) {
        job_start_shift(census, plan->chunk, plan->from, target.tier);
        return;
    }
    copy_set_outgoing(census, plan->chunk, plan->from, true, false);
    job_start_new(census, plan->chunk, target.server, target.tier, JOB_COPY);
}

static int start_move(struct census *census, struct chunk *chunk, struct copy *from,
                      enum move_reason reason)
{
    struct holders holders;
    struct target target;
    if (!from)
        return -E_NO_SERVERS;
    gather(census, chunk, copy_is_confirmed, NULL, &holders);
    unsigned before = placement_spread(&holders);
    gather(census, chunk, copy_is_confirmed, from, &holders);
    const struct move_plan plan = {chunk, from, &holders, reason};
    int code = repair_choose_move(census, &plan, &target);
    if (code)
        return code;
    holders_add(&holders, target.server, target.tier);
    if (reason != MOVE_FOR_PLACES &&
        placement_spread(&holders) < before + (reason == MOVE_FOR_SPREAD))
        return -E_NO_SERVERS;
    repair_begin_move(census, &plan, target);
    return 0;
}

/* The copy that the spread can best do without, whichever place it fills. */
static struct copy *find_crowded(const struct census *census, struct chunk *chunk)
{
    struct copy *best = find_dispensable(census, chunk);
    struct holders rest;
    gather(census, chunk, copy_is_confirmed, best, &rest);
    unsigned most = placement_spread(&rest);
    FOR_EACH_COPY (copy, chunk) {
        gather(census, chunk, copy_is_confirmed, copy, &rest);
        if (copy_is_confirmed(census, copy) && placement_spread(&rest) > most) {
            most = placement_spread(&rest);
            best = copy;
        }
    }
    return best;
}

int repair_start(struct census *census, struct chunk *chunk, const struct tally *tally,
                 enum urgency urgency)
{
    int code = -E_NO_SERVERS;
    if (chunk->erasure.striped && stripe_wanted_coding(chunk))
        return stripe_repair_start(census, stripe_find(census, chunk), urgency);
    if (urgency == URGENCY_MOVE && wants_hot_copy(census, chunk, tally))
        code = start_hot_copy(census, chunk);
    if (urgency == URGENCY_MOVE && (code != -E_NO_SERVERS || !wants_move(census, chunk, tally)))
        return code;
    if (urgency == URGENCY_MOVE) {
        code = start_move(census, chunk, find_misplaced(census, chunk), MOVE_FOR_PLACES);
        if (code == -E_NO_SERVERS && is_badly_spread(census, chunk))
            code = start_move(census, chunk, find_crowded(census, chunk), MOVE_FOR_SPREAD);
        if (code == -E_NO_SERVERS)
            code = start_move(census, chunk, find_fullest(census, chunk), MOVE_FOR_BALANCE);
        return code;
    }

    struct copy *faulty = find_mendable(census, chunk);
    struct holders holders;
    struct target_request request;
    if (!lacks_copies(census, chunk, tally) &&
        (!faulty || tally->whole >= chunk_wanted_copies(census, chunk)) &&
        plan_zone_copy(census, chunk, &holders, &request))
        return start_request(census, &request);
    bool mending_fails = trouble_is_lasting(census, chunk) && tally->whole > 0;
    if (lacks_remains(census, chunk, tally)) {
        code = start_copy(census, chunk, holds_remains);
        if (trouble_holds_back(census, chunk))
            return code;
    } else if ((!faulty || mending_fails) && lacks_copies(census, chunk, tally) &&
               !repair_settles_for_remains(census, chunk, tally)) {
        code = start_copy(census, chunk, copy_is_expected);
    }
    /* A damaged copy may need no source: the harm can be to its header, or past its end. */
    if (code == -E_NO_SERVERS && faulty &&
        (tally->present > 1 || chunk->erasure.striped || faulty->state == COPY_DAMAGED))
        code = repair_start_mend(census, chunk, faulty);
    /* For want of room or of hosts, the way back from a stripe may take long. */
    if (code == -E_NO_SERVERS && chunk->erasure.striped)
        code = stripe_repair_fill(census, stripe_find(census, chunk));
    return code;
}

/* Two masters could each drop a different surplus copy:
 *   1. The previous master orders the copy on A deleted, and stops.
 *   2. A reports that copy to this master, which orders the one on B deleted.
 *   3. Both deletes run, and the chunk has too few copies.
 * So A reports its copy as condemned. Release 0.1.0 does not, and is given time to finish. */
static bool may_hide_a_delete(const struct census *census, const struct chunk *chunk)
{
    if (census->now >= MIN(census->settings.gc_delay_ms, census->settings.dead_time_ms))
        return false;
    FOR_EACH_COPY (copy, (struct chunk *)chunk)
        if (copy_is_confirmed(census, copy) && copy_server(census, copy)->chunk_format == 0)
            return true;
    return false;
}

bool repair_may_drop(const struct census *census, const struct chunk *chunk)
{
    return !chunk->repair.checking && !chunk->in_doubt && !trouble_holds_back(census, chunk) &&
           !may_hide_a_delete(census, chunk);
}

bool repair_drop(struct census *census, struct chunk *chunk, struct copy *copy)
{
    if (copy->busy || !jobs_have_room(census, copy_server(census, copy), LANE_DELETE, false))
        return false;
    job_start(census, chunk, copy, JOB_DELETE);
    return true;
}

bool repair_drop_spare(struct census *census, struct chunk *chunk, struct copy *spare)
{
    struct copy *unread = NULL;
    FOR_EACH_COPY (copy, chunk) {
        if (copy == spare || !copy_is_confirmed(census, copy))
            continue;
        if (copy->digest)
            return repair_drop(census, chunk, spare);
        unread = copy;
    }
    if (unread) {
        unread->doubted = true;
        chunk_touch(census, chunk);
    }
    return false;
}

static void call_off_move(const struct census *census, struct chunk *chunk)
{
    FOR_EACH_COPY (copy, chunk)
        if (copy->leaving)
            copy_set_outgoing(census, chunk, copy, false, false);
}

/* The chunk may keep all its copies, but writers wait for the room of one that is leaving. */
static void finish_move(struct census *census, struct chunk *chunk)
{
    struct copy *spare = find_dispensable(census, chunk);
    if (spare->leaving)
        repair_drop_spare(census, chunk, spare);
    else
        call_off_move(census, chunk);
}

void repair_drop_extras(struct census *census, struct chunk *chunk, const struct tally *tally)
{
    unsigned wanted = chunk_wanted_copies(census, chunk);
    if (tally->present <= MAX(wanted, heat_copies(census, chunk)) && !tally->transferring)
        call_off_move(census, chunk);

    if (tally->present <= wanted || tally->confirmed < wanted || tally->disputed ||
        !repair_may_drop(census, chunk))
        return;

    unsigned confirmed = 0;
    FOR_EACH_COPY (copy, chunk) {
        const struct server *server = copy_server(census, copy);
        if (copy_is_confirmed(census, copy))
            confirmed++;
        else if (server->state == SERVER_LIVE &&
                 (copy_is_faulty(copy) || copy_is_draining(census, copy)))
            repair_drop_spare(census, chunk, copy);
    }
    while (confirmed > chunk_most_copies(census, chunk) &&
           repair_drop_spare(census, chunk, find_dispensable(census, chunk)))
        confirmed--;
    if (confirmed > wanted && confirmed <= chunk_most_copies(census, chunk) && !tally->transferring)
        finish_move(census, chunk);
}
