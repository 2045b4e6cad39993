#include "master/chunks/repair/stripe_repair.h"

#include "master/chunks/census/balance.h"
#include "master/chunks/census/faults.h"
#include "master/chunks/census/jobs.h"
#include "master/chunks/census/placement.h"
#include "master/chunks/repair/repair.h"

/* What the fragments need. Pointers to copies last until their own fragment gains one. */
struct needs {
    struct holders holders; /* where fragments are, or are about to be */
    uint32_t lacking;       /* fragments that need a job now */
    struct copy *mendable[FRAGMENTS_MAX];
};

/* A draft does not wait for a server to come back. */
static bool is_at_hand(const struct census *census, const struct copy *copy)
{
    return copy_is_expected(census, copy) && copy_server(census, copy)->state == SERVER_LIVE;
}

static void add_seated(const struct census *census, const struct stripe *stripe,
                       const struct seating *seating, const struct copy *except,
                       struct holders *holders)
{
    *holders = (struct holders){.evenly = true, .policy = stripe->whole->policy};
    for (unsigned i = 0; i < stripe->count; i++)
        if (seating->copies[i] && seating->copies[i] != except)
            holders_add_copy(census, holders, seating->copies[i]);
}

static struct copy *find_arriving(const struct census *census, struct chunk *fragment)
{
    FOR_EACH_COPY (copy, fragment)
        if (copy->busy && !copy->deleting && !copy_is_whole(copy) &&
            copy_server(census, copy)->state == SERVER_LIVE)
            return copy;
    return NULL;
}

static void find_needs(const struct census *census, const struct stripe *stripe,
                       struct needs *needs)
{
    struct seating seating;
    struct holders *holders = &needs->holders;
    stripe_seat(census, stripe, stripe->draft ? is_at_hand : copy_is_expected, &seating);
    add_seated(census, stripe, &seating, NULL, holders);
    needs->lacking = 0;
    for (unsigned i = 0; i < stripe->count; i++) {
        const struct copy *arriving = find_arriving(census, stripe->fragments[i]);
        if (arriving && !seating.copies[i])
            holders_add_copy(census, holders, arriving);
        else if (!seating.copies[i] && !trouble_holds_back(census, stripe->fragments[i]))
            needs->lacking |= 1U << i;
    }
    /* A server that has yet to report may hold any of them. */
    bool may_replace =
        stripe->draft || (census->unknown == 0 && census->now >= census->gathering_until);
    for (unsigned i = 0; i < stripe->count; i++) {
        if (!(needs->lacking >> i & 1))
            continue;
        needs->mendable[i] = repair_find_mendable(census, stripe->fragments[i], holders);
        if (needs->mendable[i])
            holders_add_copy(census, holders, needs->mendable[i]);
        else if (!may_replace)
            needs->lacking &= ~(1U << i);
    }
}

static int fill_one(struct census *census, const struct stripe *stripe, unsigned index,
                    struct needs *needs)
{
    struct chunk *fragment = stripe->fragments[index];
    struct copy *faulty = needs->mendable[index];
    int code = -E_NO_SERVERS;
    if (!faulty || trouble_is_lasting(census, fragment)) {
        struct target_request request = {.chunk = fragment, .holders = &needs->holders};
        struct target target;
        code = placement_choose_target(census, &request, &target);
        if (code == 0) {
            job_start_new(census, fragment, target.server, target.tier,
                          stripe->draft ? JOB_ENCODE : JOB_COPY);
            holders_add(&needs->holders, target.server, target.tier);
        }
    }
    return code == -E_NO_SERVERS && faulty ? repair_start_mend(census, fragment, faulty) : code;
}

int stripe_repair_fill(struct census *census, const struct stripe *stripe)
{
    struct needs needs;
    int result = 0;
    find_needs(census, stripe, &needs);
    for (unsigned i = 0; i < stripe->count; i++) {
        int code = needs.lacking >> i & 1 ? fill_one(census, stripe, i, &needs) : 0;
        if (code && result != -E_BUSY)
            result = code;
    }
    return result;
}

static unsigned count_in_rack(const struct holders *holders, const struct server *server)
{
    unsigned count = 0;
    for (size_t i = 0; i < holders->count; i++)
        count += holders->servers[i]->rack == server->rack;
    return count;
}

static bool may_move(const struct census *census, const struct chunk *whole,
                     enum move_reason reason)
{
    if (reason == MOVE_FOR_PLACES)
        return repair_heeds_labels(census, whole);
    if (reason == MOVE_FOR_BALANCE)
        return balance_concerns(census, whole);
    return places_count_racks(census, whole->policy) > 1 && census->away == 0 &&
           census->unknown == 0;
}

/* The fragment to move for that reason; -1 if there is none. */
static int find_movable(const struct census *census, const struct stripe *stripe,
                        enum move_reason reason, struct seating *seating)
{
    if (!may_move(census, stripe->whole, reason))
        return -1;
    struct holders holders;
    stripe_seat(census, stripe, copy_is_confirmed, seating);
    add_seated(census, stripe, seating, NULL, &holders);
    if (seating->count < stripe->count)
        return -1;
    for (unsigned i = 0; i < stripe->count; i++)
        if (!health_is_alone(census, stripe->fragments[i]) ||
            !repair_may_drop(census, stripe->fragments[i]) || repair_has_job(stripe->fragments[i]))
            return -1;
    if (reason == MOVE_FOR_PLACES)
        return stripe->coding == stripe_wanted_coding(stripe->whole)
                   ? placement_find_misplaced(census, &holders)
                   : -1;
    if (reason == MOVE_FOR_BALANCE)
        return balance_find_source(census, &holders);
    unsigned racks = places_count_racks(census, holders.policy);
    unsigned most = (stripe->count + racks - 1) / racks;
    int found = -1;
    for (unsigned i = 0; i < stripe->count; i++) {
        unsigned in_rack = count_in_rack(&holders, holders.servers[i]);
        if (in_rack > most) {
            most = in_rack;
            found = (int)i;
        }
    }
    return found;
}

static int start_move(struct census *census, const struct stripe *stripe, enum move_reason reason)
{
    struct seating seating;
    int index = find_movable(census, stripe, reason, &seating);
    if (index < 0)
        return -E_NO_SERVERS;
    struct holders rest;
    struct target target;
    const struct move_plan plan = {stripe->fragments[index], seating.copies[index], &rest, reason};
    add_seated(census, stripe, &seating, plan.from, &rest);
    int code = repair_choose_move(census, &plan, &target);
    if (code)
        return code;
    if (reason != MOVE_FOR_PLACES &&
        count_in_rack(&rest, target.server) + (reason == MOVE_FOR_SPREAD) >
            count_in_rack(&rest, copy_server(census, plan.from)))
        return -E_NO_SERVERS;
    repair_begin_move(census, &plan, target);
    return 0;
}

enum urgency stripe_danger(const struct census *census, const struct stripe *stripe)
{
    struct stripe_tally tally = stripe_tally(census, stripe);
    if (tally.health == HEALTH_MISSING && stripe_to_read(census, stripe->whole))
        return URGENCY_COUNT;
    if (tally.health == HEALTH_OK)
        return URGENCY_REPLACE;
    if (tally.spare.hosts == 0)
        return URGENCY_LAST_COPY;
    return tally.spare.hosts == 1 ? URGENCY_TWO_COPIES : URGENCY_MORE_COPIES;
}

enum urgency stripe_repair_urgency(const struct census *census, const struct stripe *stripe)
{
    struct needs needs;
    struct seating seating;
    if (stripe->whole->repair.checking || !chunk_is_needed(stripe->whole))
        return URGENCY_COUNT;
    find_needs(census, stripe, &needs);
    if (needs.lacking)
        return stripe_danger(census, stripe);
    for (enum move_reason reason = MOVE_FOR_PLACES; reason <= MOVE_FOR_BALANCE; reason++)
        if (find_movable(census, stripe, reason, &seating) >= 0)
            return URGENCY_MOVE;
    return URGENCY_COUNT;
}

int stripe_repair_start(struct census *census, const struct stripe *stripe, enum urgency urgency)
{
    if (urgency != URGENCY_MOVE)
        return stripe_repair_fill(census, stripe);
    int code = -E_NO_SERVERS;
    for (enum move_reason reason = MOVE_FOR_PLACES;
         reason <= MOVE_FOR_BALANCE && code == -E_NO_SERVERS; reason++)
        code = start_move(census, stripe, reason);
    return code;
}

void stripe_repair_drop_extras(struct census *census, const struct stripe *stripe)
{
    struct seating seating;
    bool seated = false;
    for (unsigned i = 0; i < stripe->count; i++) {
        struct chunk *fragment = stripe->fragments[i];
        if (health_is_alone(census, fragment)) {
            FOR_EACH_COPY (copy, fragment)
                if (copy->leaving)
                    copy_set_outgoing(census, fragment, copy, false, false);
            continue;
        }
        if (!seated)
            stripe_seat(census, stripe, copy_is_confirmed, &seating);
        seated = true;
        if (!seating.copies[i] || stripe->whole->repair.checking ||
            !repair_may_drop(census, fragment))
            continue;
        FOR_EACH_COPY (copy, fragment) {
            const struct server *server = copy_server(census, copy);
            /* One that is still being checked may turn out to be the better one. */
            if (copy != seating.copies[i] && server->state == SERVER_LIVE &&
                (copy_is_confirmed(census, copy) || copy_is_faulty(copy) ||
                 copy_is_draining(census, copy)))
                repair_drop_spare(census, fragment, copy);
        }
    }
}
