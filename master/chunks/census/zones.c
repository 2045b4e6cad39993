#include "master/chunks/census/zones.h"

#include "master/chunks/census/stripe_health.h"

unsigned zones_bit_of(struct census *census, uint32_t zone)
{
    struct census_zones *zones = &census->by_zone;
    for (unsigned bit = 0; bit < zones->count; bit++)
        if (zones->numbers[bit] == zone)
            return bit;
    if (zones->count < CENSUS_ZONE_BITS)
        zones->numbers[zones->count++] = zone;
    return zones->count - 1;
}

void zones_review(struct census *census)
{
    g_autofree bool *seen = g_new0(bool, g_hash_table_size(census->domains) + 1);
    census->member_zones = 0;
    for (size_t i = 0; i < census->servers->len; i++) {
        const struct server *server = server_at(census, i);
        if (server_is_member(server) && !seen[server->zone]) {
            seen[server->zone] = true;
            census->member_zones++;
        }
    }
}

static bool is_readable_outside(const struct census *census, struct chunk *chunk, uint32_t zone)
{
    FOR_EACH_COPY (copy, chunk) {
        const struct server *server = copy_server(census, copy);
        if (server->zone != zone && server->state == SERVER_LIVE && copy_is_whole(copy) &&
            !copy_has_vanished(census, copy))
            return true;
    }
    return false;
}

static bool outlives(const struct census *census, struct chunk *chunk, const struct stripe *stripe,
                     uint32_t zone)
{
    unsigned fragments = 0;
    for (unsigned i = 0; stripe && i < stripe->count; i++)
        fragments += is_readable_outside(census, stripe->fragments[i], zone);
    return (stripe && fragments >= policy_data(stripe->coding)) ||
           is_readable_outside(census, chunk, zone);
}

/* A zone that is away counts too: it cannot be given up while it has what no other has. */
static unsigned find_sole_zones(const struct census *census, struct chunk *chunk,
                                const struct stripe *stripe)
{
    unsigned sole = 0, tried = 0;
    for (unsigned i = 0; i <= (stripe ? stripe->count : 0); i++) {
        struct chunk *part = i == 0 ? chunk : stripe->fragments[i - 1];
        FOR_EACH_COPY (copy, part) {
            const struct server *server = copy_server(census, copy);
            unsigned bit = 1U << server->zone_bit;
            if (copy->state != COPY_ABSENT && !(tried & bit) &&
                !outlives(census, chunk, stripe, server->zone))
                sole |= bit;
            tried |= server->zone_bit + 1 < CENSUS_ZONE_BITS ? bit : 0;
        }
    }
    return sole;
}

static void gather_expected(const struct census *census, struct chunk *chunk,
                            const struct stripe *stripe, struct holders *holders)
{
    if (stripe) {
        struct seating seating;
        stripe_seat(census, stripe, copy_is_expected, &seating);
        for (unsigned i = 0; i < stripe->count; i++)
            if (seating.copies[i])
                holders_add_copy(census, holders, seating.copies[i]);
        return;
    }
    FOR_EACH_COPY (copy, chunk)
        if (copy_is_expected(census, copy))
            holders_add_copy(census, holders, copy);
}

static bool could_span_zones(const struct census *census, const struct holders *holders)
{
    const struct place_list *list = places_named_by(census, holders->policy);
    for (size_t i = 1; i < holders->count; i++)
        if (holders->servers[i]->zone != holders->servers[0]->zone)
            return false;
    return holders->count > 0 && policy_hosts(holders->policy, census->settings.copies) > 1 &&
           (list ? list->zones : census->member_zones) > 1;
}

bool zones_await_crossing(const struct census *census, const struct holders *holders)
{
    const struct place_list *list = places_named_by(census, holders->policy);
    return list && list->lag_ms > 0 && could_span_zones(census, holders);
}

bool zones_lack_copy(const struct census *census, const struct chunk *chunk,
                     const struct holders *holders)
{
    unsigned copies = MAX((unsigned)holders->count, chunk_wanted_copies(census, chunk));
    return places_lack_zone(census, holders, MIN(copies, chunk_most_copies(census, chunk)));
}

static void note_behind(struct census *census, const struct chunk *chunk, bool first)
{
    const struct place_list *list = places_named_by(census, chunk->policy);
    struct backlog *backlog = &census->by_zone.backlogs[census_shard_of(chunk->id)];
    uint64_t since_ms = census_cluster_time(census) - chunk_age_ms(census, chunk);
    /* With the second by which its age may be overstated. */
    uint64_t due_ms = !list || !list->names.have_zones ? UINT64_MAX
                      : list->lag_ms                   ? since_ms + list->lag_ms + 1000
                                                       : 0;
    backlog->oldest_ms = first ? since_ms : MIN(backlog->oldest_ms, since_ms);
    backlog->due_ms = first ? due_ms : MIN(backlog->due_ms, due_ms);
}

static void note_sole(struct census *census, const struct chunk *chunk)
{
    struct backlog *backlog = &census->by_zone.backlogs[census_shard_of(chunk->id)];
    for (unsigned bits = chunk->sole_zones; bits; bits &= bits - 1) {
        uint64_t *since_ms = &backlog->sole_since_ms[__builtin_ctz(bits)];
        uint64_t own_ms = MAX(census_cluster_time(census) - chunk_age_ms(census, chunk), 1);
        *since_ms = *since_ms ? MIN(*since_ms, own_ms) : own_ms;
    }
}

void zones_visit(struct census *census, struct chunk *chunk)
{
    const struct place_list *list = places_named_by(census, chunk->policy);
    struct chunk_whereabouts now = {0};
    if (chunk->live > 0 && (list || census->by_zone.count > 1)) {
        const struct stripe *stripe = stripe_find(census, chunk);
        struct holders holders = {.policy = chunk->policy};
        gather_expected(census, chunk, stripe, &holders);
        bool named = list && list->names.have_zones;
        if (!named)
            now.behind = could_span_zones(census, &holders);
        else if (stripe)
            now.behind = places_lack_zone(census, &holders, stripe->count);
        else
            now.behind =
                zones_lack_copy(census, chunk, &holders) || zones_await_crossing(census, &holders);
        now.misplaced = (named && now.behind) || !places_are_filled(census, &holders);
        now.sole_zones = census->by_zone.count > 1 ? find_sole_zones(census, chunk, stripe) : 0;
    }
    chunk_set_whereabouts(census, chunk, now);
    note_sole(census, chunk);
    if (now.behind)
        note_behind(census, chunk,
                    census->by_zone.backlogs[census_shard_of(chunk->id)].chunks == 1);
}

void zones_begin_survey(struct census *census, size_t shard)
{
    struct backlog *backlog = &census->by_zone.backlogs[shard];
    *backlog = (struct backlog){backlog->chunks, .oldest_ms = UINT64_MAX, .due_ms = UINT64_MAX};
}

bool zones_excuse_short_chain(const struct census *census, const struct chunk *chunk,
                              const struct tally *tally)
{
    const struct place_list *list = places_of(census, chunk->policy);
    return list && list->lag_ms > 0 && chunk->behind && tally->whole == tally->expected &&
           tally->whole >= census->settings.min_copies &&
           chunk_age_ms(census, chunk) < list->lag_ms + 1000;
}

bool zones_want_seal(const struct census *census, const struct chunk *chunk)
{
    const struct place_list *list = places_of(census, chunk->policy);
    return list && list->lag_ms > 0 && chunk->behind &&
           chunk_age_ms(census, chunk) >= list->lag_ms / 2;
}

void zones_describe_backlog(const struct census *census, struct placement_status *status)
{
    uint64_t now_ms = census_cluster_time(census);
    status->behind_bytes = census->by_zone.behind_bytes;
    for (size_t i = 0; i < CENSUS_SHARDS; i++) {
        const struct backlog *backlog = &census->by_zone.backlogs[i];
        if (backlog->chunks == 0)
            continue;
        status->behind_ms = MAX(status->behind_ms, now_ms - MIN(backlog->oldest_ms, now_ms));
        status->late |= backlog->due_ms < now_ms;
    }
}

uint64_t zones_sole_age_ms(const struct census *census, unsigned bit)
{
    uint64_t now_ms = census_cluster_time(census), oldest_ms = now_ms;
    for (size_t i = 0; i < CENSUS_SHARDS && census->by_zone.sole_bytes[bit] > 0; i++) {
        uint64_t since_ms = census->by_zone.backlogs[i].sole_since_ms[bit];
        oldest_ms = since_ms ? MIN(oldest_ms, since_ms) : oldest_ms;
    }
    return now_ms - oldest_ms;
}
