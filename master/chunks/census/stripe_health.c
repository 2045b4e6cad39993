#include "master/chunks/census/stripe_health.h"

#include <limits.h>

static unsigned count_passing(const struct census *census, struct chunk *fragment, copy_test counts)
{
    unsigned count = 0;
    FOR_EACH_COPY (copy, fragment)
        count += counts(census, copy);
    return count;
}

/* Lower is better, and UINT_MAX is a host that is taken. */
static unsigned cost_of(const struct census *census, const struct stripe *stripe,
                        const struct seating *seating, const struct copy *copy)
{
    const struct server *server = copy_server(census, copy);
    unsigned cost = copy->leaving ? FRAGMENTS_MAX : 0;
    for (unsigned i = 0; i < stripe->count; i++) {
        const struct server *other =
            seating->copies[i] ? copy_server(census, seating->copies[i]) : NULL;
        if (other && other->host == server->host)
            return UINT_MAX;
        cost += other && other->rack == server->rack;
    }
    return cost;
}

static void seat_one(const struct census *census, const struct stripe *stripe, copy_test counts,
                     unsigned index, struct seating *seating)
{
    struct copy *best = NULL;
    unsigned least = UINT_MAX;
    FOR_EACH_COPY (copy, stripe->fragments[index]) {
        unsigned cost = counts(census, copy) ? cost_of(census, stripe, seating, copy) : UINT_MAX;
        if (cost < least) {
            best = copy;
            least = cost;
        }
    }
    seating->copies[index] = best;
    seating->count += best != NULL;
}

void stripe_seat(const struct census *census, const struct stripe *stripe, copy_test counts,
                 struct seating *seating)
{
    /* Those that have a choice come last. */
    uint32_t later = 0;
    *seating = (struct seating){0};
    for (unsigned i = 0; i < stripe->count; i++) {
        if (count_passing(census, stripe->fragments[i], counts) > 1)
            later |= 1U << i;
        else
            seat_one(census, stripe, counts, i, seating);
    }
    for (; later; later &= later - 1)
        seat_one(census, stripe, counts, (unsigned)__builtin_ctz(later), seating);
}

bool stripe_is_confirmed(const struct census *census, const struct stripe *stripe)
{
    struct seating seating;
    stripe_seat(census, stripe, copy_is_confirmed, &seating);
    return seating.count == policy_fragments(stripe->coding);
}

static bool is_usable(const struct census *census, const struct copy *copy)
{
    return copy_is_whole(copy) && copy_server(census, copy)->state == SERVER_LIVE &&
           !copy_has_vanished(census, copy);
}

/* How many domains may go, those with the most fragments first, and leave `needed` fragments.
 * `domains` has the domain of each fragment. */
static unsigned count_spare(const uint32_t *domains, unsigned count, unsigned needed)
{
    unsigned sizes[FRAGMENTS_MAX] = {0}; /* at the first fragment of each domain */
    unsigned with_size[FRAGMENTS_MAX + 1] = {0};
    for (unsigned i = 0; i < count; i++) {
        unsigned first = 0;
        while (domains[first] != domains[i])
            first++;
        sizes[first]++;
    }
    for (unsigned i = 0; i < count; i++)
        with_size[sizes[i]]++;
    unsigned spare = 0;
    for (unsigned size = count, left = count; size > 0; size--) {
        for (unsigned i = 0; i < with_size[size]; i++, spare++, left -= size)
            if (left < needed + size)
                return spare;
    }
    return spare;
}

struct stripe_tally stripe_tally(const struct census *census, const struct stripe *stripe)
{
    struct stripe_tally tally = {0};
    struct seating seating;
    uint32_t hosts[FRAGMENTS_MAX] = {0}, racks[FRAGMENTS_MAX] = {0};
    bool faulty = false;
    stripe_seat(census, stripe, is_usable, &seating);
    for (unsigned i = 0; i < stripe->count; i++) {
        const struct copy *used = seating.copies[i];
        bool present = false;
        FOR_EACH_COPY (copy, stripe->fragments[i]) {
            if (!used && is_usable(census, copy))
                used = copy;
            present |= copy_is_faulty(copy) && copy_server(census, copy)->state == SERVER_LIVE &&
                       !copy_has_vanished(census, copy);
        }
        faulty |= present;
        tally.present += present || used;
        if (used) {
            hosts[tally.whole] = copy_server(census, used)->host;
            racks[tally.whole++] = copy_server(census, used)->rack;
        }
    }
    unsigned data = policy_data(stripe->coding);
    tally.spare = (struct spare){count_spare(hosts, tally.whole, data),
                                 count_spare(racks, tally.whole, data)};
    if (tally.present < data)
        tally.health = HEALTH_MISSING;
    else if (faulty)
        tally.health = HEALTH_DAMAGED;
    else
        tally.health = seating.count < stripe->count ? HEALTH_DEGRADED : HEALTH_OK;
    return tally;
}

const struct stripe *stripe_to_read(const struct census *census, struct chunk *whole)
{
    const struct stripe *stripe = stripe_find(census, whole);
    if (stripe && whole->copy_count > 0 && health_tally(census, whole).whole > 0 &&
        stripe_tally(census, stripe).whole < policy_data(stripe->coding))
        return NULL;
    return stripe;
}
