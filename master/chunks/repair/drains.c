#include "master/chunks/repair/drains.h"

#include <inttypes.h>

#include "common/base/units.h"
#include "master/chunks/census/space.h"
#include "master/chunks/census/stripe_health.h"
#include "master/chunks/repair/repair.h"

static bool needs_a_place(const struct census *census, struct chunk *chunk)
{
    bool replaced = chunk->erasure.striped && stripe_wanted_coding(chunk);
    return !replaced && !repair_has_job(chunk) &&
           health_tally(census, chunk).expected < chunk_wanted_copies(census, chunk);
}

static void note_copies(struct census *census, struct chunk *chunk)
{
    FOR_EACH_COPY (copy, chunk)
        if (copy_is_draining(census, copy) && needs_a_place(census, chunk))
            copy_server(census, copy)->unplaced = chunk->id;
}

void drains_note_refusal(struct census *census, struct chunk *chunk)
{
    const struct stripe *stripe = stripe_find(census, chunk);
    note_copies(census, chunk);
    for (unsigned i = 0; stripe && i < stripe->count; i++)
        note_copies(census, stripe->fragments[i]);
}

static bool stays_on_host(const struct census *census, struct chunk *chunk, uint32_t host)
{
    FOR_EACH_COPY (copy, chunk)
        if (copy_is_expected(census, copy) && copy_server(census, copy)->host == host)
            return true;
    return false;
}

static bool is_host_taken(const struct census *census, struct chunk *chunk, uint32_t host)
{
    const struct stripe *stripe = stripe_around(chunk);
    for (unsigned i = 0; stripe && i < stripe->count; i++)
        if (stays_on_host(census, stripe->fragments[i], host))
            return true;
    return stays_on_host(census, chunk, host);
}

static uint64_t coming_room(const struct census *census, const struct server *server)
{
    uint64_t cleaned =
        census->pressure.moves > 0 ? server->dead : MIN(server->dead, census->emptied_bytes);
    return space_in_one_piece(server) + server->outgoing + server->to_free + server->freeing +
           cleaned;
}

const char *drains_obstacle(const struct census *census, const struct server *server,
                            struct arena *arena)
{
    struct chunk *chunk = server->unplaced ? chunk_find(census, server->unplaced) : NULL;
    const struct copy *copy = chunk ? copy_find(chunk, server) : NULL;
    if (!copy || !copy_is_draining(census, copy) || census->unknown > 0 ||
        !chunk_is_needed(chunk) || !needs_a_place(census, chunk))
        return NULL;
    uint64_t bytes = chunk_disk_bytes(chunk->id, chunk->length);
    bool has_host = false;
    for (size_t i = 0; i < census->servers->len; i++) {
        const struct server *other = server_at(census, i);
        if (!server_is_member(other) || is_host_taken(census, chunk, other->host))
            continue;
        bool unsure = other->state == SERVER_LIVE && (!other->reported || other->has_deleted);
        if (unsure || coming_room(census, other) >= bytes)
            return NULL;
        has_host = true;
    }
    if (!has_host)
        return arena_printf(
            arena, "too few hosts are left for chunk %016" PRIx64 "; add a chunkserver", chunk->id);
    return arena_printf(arena,
                        "no chunkserver that may take chunk %016" PRIx64
                        " has %s of space for it; add a disk or a chunkserver, or delete files",
                        chunk->id, units_size_rounded(bytes).text);
}
