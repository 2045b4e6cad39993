#include "master/chunks/census/health.h"

bool chunk_is_needed(const struct chunk *chunk)
{
    return chunk->live > 0 || chunk_is_filling(chunk) ||
           (chunk->compaction.held && !chunk->erasure.is_fragment);
}

bool copy_is_whole(const struct copy *copy)
{
    return (copy->state == COPY_GOOD || copy->state == COPY_UNCONFIRMED) && !copy->deleting;
}

bool copy_is_faulty(const struct copy *copy)
{
    return !copy_is_whole(copy) && copy->state != COPY_ABSENT && !copy->deleting;
}

bool copy_is_draining(const struct census *census, const struct copy *copy)
{
    return copy->unwanted || copy_server(census, copy)->draining;
}

bool copy_is_expected(const struct census *census, const struct copy *copy)
{
    const struct server *server = copy_server(census, copy);
    return copy_is_whole(copy) && !server->written_off && !copy_is_draining(census, copy) &&
           !copy_has_vanished(census, copy);
}

bool copy_is_confirmed(const struct census *census, const struct copy *copy)
{
    const struct server *server = copy_server(census, copy);
    return copy->state == COPY_GOOD && !copy->deleting && !copy->doubted && server->reported &&
           server_takes_copies(server) && !copy->unwanted && !copy_has_vanished(census, copy);
}

struct domains {
    uint32_t numbers[CHUNK_COPIES_MAX];
    unsigned count;
};

static void add_domain(struct domains *domains, uint32_t number)
{
    for (unsigned i = 0; i < domains->count; i++)
        if (domains->numbers[i] == number)
            return;
    domains->numbers[domains->count++] = number;
}

bool health_is_alone(const struct census *census, struct chunk *fragment)
{
    unsigned count = 0;
    FOR_EACH_COPY (copy, fragment)
        count += !copy_server(census, copy)->written_off;
    return count <= 1;
}

bool health_is_distant(const struct census *census, struct chunk *chunk,
                       const struct server *server)
{
    bool any = false;
    FOR_EACH_COPY (copy, chunk) {
        const struct server *holder = copy_server(census, copy);
        if (!copy_is_whole(copy) || holder->state != SERVER_LIVE)
            continue;
        if (holder->zone == server->zone)
            return false;
        any = true;
    }
    return any;
}

static bool is_disputed(struct chunk *chunk)
{
    uint32_t first = 0;
    if (chunk->digest)
        return false;
    FOR_EACH_COPY (copy, chunk) {
        if (copy->state != COPY_GOOD || !copy->digest)
            continue;
        if (first && copy->digest != first)
            return true;
        first = copy->digest;
    }
    return false;
}

struct tally health_tally(const struct census *census, struct chunk *chunk)
{
    struct tally tally = {.disputed = is_disputed(chunk)};
    struct domains whole;
    struct domains expected;
    struct domains confirmed;
    struct domains racks;
    racks.count = whole.count = expected.count = confirmed.count = 0;
    FOR_EACH_COPY (copy, chunk) {
        const struct server *server = copy_server(census, copy);
        if (copy_is_expected(census, copy))
            add_domain(&expected, server->host);
        tally.deleting += copy->deleting && server->state == SERVER_LIVE;
        if (server->state != SERVER_LIVE || copy->deleting || copy_has_vanished(census, copy))
            continue;
        if (copy_is_confirmed(census, copy))
            add_domain(&confirmed, server->host);
        if (copy_is_whole(copy)) {
            add_domain(&whole, server->host);
            add_domain(&racks, server->rack);
        } else if (copy->busy) {
            tally.transferring = true;
        }
        tally.present += copy->state != COPY_ABSENT;
        tally.faulty += copy_is_faulty(copy);
    }
    tally.whole = whole.count;
    tally.racks = racks.count;
    tally.expected = expected.count;
    tally.confirmed = confirmed.count;
    return tally;
}

enum chunk_health health_of(const struct census *census, const struct chunk *chunk,
                            const struct tally *tally)
{
    if (chunk->live == 0)
        return HEALTH_OK;
    if (tally->present == 0)
        return HEALTH_MISSING;
    if (tally->faulty > 0 || tally->disputed)
        return HEALTH_DAMAGED;
    return tally->whole < chunk_wanted_copies(census, chunk) ? HEALTH_DEGRADED : HEALTH_OK;
}

enum rank {
    RANK_LIVE,
    RANK_LATE,
    RANK_DAMAGED,
    RANK_LAST_RESORT,
    RANK_NEVER
};

static enum rank rank_of(const struct census *census, const struct copy *copy)
{
    const struct server *server = copy_server(census, copy);
    if (copy->deleting || copy->state == COPY_ABSENT || copy->state == COPY_DIFFERENT ||
        copy_has_vanished(census, copy))
        return RANK_NEVER;
    if (copy->state == COPY_STALE || server->state == SERVER_DEAD)
        return RANK_LAST_RESORT;
    if (copy->state == COPY_DAMAGED)
        return RANK_DAMAGED;
    return server->state == SERVER_LIVE ? RANK_LIVE : RANK_LATE;
}

size_t health_readers(const struct census *census, struct chunk *chunk,
                      struct server *servers[CHUNK_COPIES_MAX])
{
    size_t count = 0;
    bool any_live = false;
    if (is_disputed(chunk))
        return 0;
    for (enum rank rank = RANK_LIVE; rank < RANK_NEVER && count < chunk->copy_count; rank++) {
        if (rank == RANK_LAST_RESORT && any_live)
            break;
        FOR_EACH_COPY (copy, chunk)
            if (rank_of(census, copy) == rank)
                servers[count++] = copy_server(census, copy);
        if (rank == RANK_LIVE)
            any_live = count > 0;
    }
    return count;
}
