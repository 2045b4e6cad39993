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
    *holders = (struct holders){.evenly = true};
    for (unsigned i = 0; i < stripe->count; i++)
        if (seating->copies[i] && seating->copies[i] != except)
            holders->servers[holders->count++] = copy_server(census, seating->copies[i]);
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
            holders->servers[holders->count++] = copy_server(census, arriving);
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
            holders->servers[holders->count++] = copy_server(census, needs->mendable[i]);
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
        struct server *target = NULL;
        code = placement_choose_target(census, &request, &target);
        if (code == 0) {
            job_start(census, fragment, copy_add(fragment, target, COPY_ABSENT),
                      stripe->draft ? JOB_ENCODE : JOB_COPY);
            if (needs->holders.count < CHUNK_COPIES_MAX)
                needs->holders.servers[needs->holders.count++] = target;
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

/* The fragment to move, for balance or else out of a crowded rack; -1 if there is none. */
static int find_movable(const struct census *census, const struct stripe *stripe, bool for_balance,
                        struct seating *seating)
{
    if (for_balance ? !balance_concerns(census, stripe->whole)
                    : census->racks < 2 || census->away > 0 || census->unknown > 0)
        return -1;
    struct holders holders;
    stripe_seat(census, stripe, copy_is_confirmed, seating);
    add_seated(census, stripe, seating, NULL, &holders);
    if (seating->count < stripe->count)
        return -1;
    for (unsigned i = 0; i < stripe->count; i++)
        if (!health_is_alone(census, stripe->fragments[i]) ||
            !repair_may_drop(census, stripe->fragments[i]))
            return -1;
    if (for_balance)
        return balance_find_source(census, &holders);
    unsigned most = (stripe->count + census->racks - 1) / census->racks;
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

/* A move is a copy; stripe_repair_drop_extras does the rest. */
static int start_move(struct census *census, const struct stripe *stripe, bool for_balance)
{
    struct seating seating;
    int index = find_movable(census, stripe, for_balance, &seating);
    if (index < 0)
        return -E_NO_SERVERS;
    struct chunk *fragment = stripe->fragments[index];
    struct copy *from = seating.copies[index];
    const struct server *source = copy_server(census, from);
    struct holders rest;
    struct server *target = NULL;
    add_seated(census, stripe, &seating, from, &rest);
    struct target_request request = {.chunk = fragment,
                                     .holders = &rest,
                                     .background = true,
                                     .relieved = for_balance ? source : NULL};
    int code = placement_choose_target(census, &request, &target);
    if (code)
        return code;
    if (count_in_rack(&rest, target) + !for_balance > count_in_rack(&rest, source))
        return -E_NO_SERVERS;
    copy_set_outgoing(census, fragment, from, true, false);
    job_start(census, fragment, copy_add(fragment, target, COPY_ABSENT), JOB_COPY);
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
    bool moves = find_movable(census, stripe, false, &seating) >= 0 ||
                 find_movable(census, stripe, true, &seating) >= 0;
    return moves ? URGENCY_MOVE : URGENCY_COUNT;
}

int stripe_repair_start(struct census *census, const struct stripe *stripe, enum urgency urgency)
{
    if (urgency != URGENCY_MOVE)
        return stripe_repair_fill(census, stripe);
    int code = start_move(census, stripe, false);
    return code == -E_NO_SERVERS ? start_move(census, stripe, true) : code;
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
