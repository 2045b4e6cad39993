#include "master/chunks/encode/compression.h"

#include "master/chunks/census/chunk_format.h"
#include "master/chunks/census/holds.h"
#include "master/chunks/census/move_targets.h"
#include "master/chunks/census/pressure.h"
#include "master/chunks/encode/encoding.h"

uint64_t compression_delay_ms(const struct census *census)
{
    const struct cluster_settings *settings = &census->settings;
    return pressure_is_on(census) ? 0 : MIN(settings->gc_delay_ms, settings->encode_delay_ms);
}

/* Decompressing must not be what fills the cluster. */
static bool has_room_to_decompress(const struct census *census)
{
    const struct pressure *pressure = &census->pressure;
    return !pressure_is_on(census) &&
           pressure->free >= pressure->goal + (pressure->moves + 1) * census_chunk_capacity(census);
}

static bool servers_know_frames(const struct census *census)
{
    for (size_t i = 0; census->chunk_format < CHUNK_FORMAT_NEWEST && i < census->servers->len; i++)
        if (chunk_format_waits_for(census, server_at(census, i)))
            return false;
    return true;
}

/* The bytes of a stripe get copies first, and those must not pile up. */
static bool would_pile_up(const struct census *census, const struct chunk *chunk)
{
    return chunk->erasure.has_draft ||
           (chunk->erasure.striped && policy_is_coded(chunk->policy) &&
            (census->hosts < policy_hosts(chunk->policy, 0) || encoding_is_behind(census) ||
             encoding_is_stalled(census)));
}

enum compression_wait compression_judge(const struct census *census, const struct chunk *chunk)
{
    if (!chunk_is_misfit(chunk))
        return COMPRESSION_DONE;
    if (!servers_know_frames(census))
        return COMPRESSION_AWAITS_UPGRADE;
    if (!chunk->sealed || census->now - chunk->changed_at < compression_delay_ms(census))
        return COMPRESSION_AWAITS_DELAY;
    if (census_holds_pin(census, chunk, false))
        return COMPRESSION_AWAITS_BACKUP;
    if (compressed_of(chunk) && !has_room_to_decompress(census))
        return COMPRESSION_AWAITS_ROOM;
    if (chunk->repair.health != HEALTH_OK)
        return COMPRESSION_AWAITS_HEALTH;
    return would_pile_up(census, chunk) ? COMPRESSION_AWAITS_ENCODING : COMPRESSION_DUE;
}

bool compression_precedes_encoding(const struct census *census, const struct chunk *chunk)
{
    return !compressed_of(chunk) && chunk_is_misfit(chunk) && !chunk->erasure.striped &&
           chunk->repair.health == HEALTH_OK && chunk->compaction.failures == 0 &&
           !pressure_is_on(census) && servers_know_frames(census);
}

/* What is compressed stays so while room is short, whatever its policy: cleaning has to free room.
 * Plain bytes are tried only a whole chunk at a time, since that is what gets the verdict. */
enum packing compression_choose(const struct census *census, const struct move_request *request)
{
    bool compressed = false, untried = false;
    for (size_t i = 0; i < request->sources_count; i++) {
        const struct chunk *source = chunk_find(census, request->sources[i]);
        if (source && !source->incompressible)
            *(compressed_of(source) ? &compressed : &untried) = true;
    }
    bool wanted = policy_compresses(request->policy);
    if (compressed && (wanted || request->hurried || !has_room_to_decompress(census)))
        return PACKING_COMPRESSED;
    return wanted && untried && request->empties && !request->hurried && servers_know_frames(census)
               ? PACKING_PROBE
               : PACKING_PLAIN;
}
