#include "fuse/client/chunks/fragments.h"

#include <inttypes.h>
#include <string.h>

#include "common/rpc/stripe_read.h"
#include "fuse/client/chunks/internal.h"
#include "fuse/client/chunks/location.h"
#include "fuse/client/core/core.h"

enum {
    RELOCATE_MS = 2000, /* how often we ask whether a fragment that we miss has been replaced */
    REBUILD_STALL_MS = 4 * CHUNK_REBUILD_STALL_MS,
};

/* A server's address may change while the mutex is dropped. */
struct source {
    char address[ADDRESS_MAX]; /* first, so that a read's address leads here */
    struct server *server;
};

struct fetch {
    struct chunks *chunks;
    const struct caller *caller;
    const char *grant;
    struct geometry geometry; /* of the slices that are wanted */
    size_t spare;             /* fragments that it can yet do without */
    bool hedged;              /* it has given up a read for being slow */
};

static struct server *server_of(const struct chunk_read *read)
{
    return ((const struct source *)(const void *)read->address)->server;
}

/* Called without the mutex. */
static int transfer(void *context, struct chunk_read *reads, struct chunk_outcome *outcomes,
                    size_t count)
{
    struct fetch *fetch = context;
    struct chunks *chunks = fetch->chunks;
    core_lock(chunks->core);
    for (size_t i = 0; i < count; i++) {
        reads[i].grant = fetch->grant;
        location_begin_read(chunks, server_of(&reads[i]), &reads[i], fetch->hedged);
    }
    struct chunk_impatience impatience = {hedge_patience_ms(&chunks->copies.hedging), fetch->spare};
    core_unlock(chunks->core, fetch->caller);
    chunk_transfer_read_all(chunks->core->http, reads, outcomes, count, &impatience, fetch->caller);
    int result = 0;
    core_lock(chunks->core);
    for (size_t i = 0; i < count; i++) {
        int code = location_end_read(chunks, server_of(&reads[i]), &reads[i], &outcomes[i]);
        if (code == -EINTR || code == -ETIMEDOUT)
            result = code;
        fetch->spare -= code && fetch->spare > 0;
        fetch->hedged |= outcomes[i].code == -ECANCELED;
    }
    core_unlock(chunks->core, fetch->caller);
    return result;
}

/* `zone` is NULL if none counts as distant. */
static void find_sources(struct chunks *chunks, uint64_t chunk, const char *zone,
                         struct arena *arena, struct fragment_source *fragment)
{
    const struct location *location = g_hash_table_lookup(chunks->copies.locations, &chunk);
    struct location left = location ? *location : (struct location){0};
    *fragment = (struct fragment_source){.chunk = chunk, .doubtful = true, .lost = left.lost};
    while (left.count && fragment->address_count < FRAGMENT_SOURCES_MAX) {
        struct source *source = ARENA_NEW(arena, struct source, 1);
        source->server = location_take_best(chunks, &left, 0);
        g_strlcpy(source->address, source->server->address, sizeof source->address);
        if (fragment->address_count == 0)
            fragment->distant = zone && g_strcmp0(source->server->zone, zone) != 0;
        fragment->addresses[fragment->address_count++] = source->address;
        fragment->doubtful &= location_is_doubtful(chunks, source->server);
    }
}

/* Called without the mutex, as the next two are. Damage and -E_NO_SERVERS are the fault of others
 * than the server that is asked. */
static int ask_to_rebuild(const struct fetch *fetch, struct chunk_read read, struct error *error)
{
    struct chunks *chunks = fetch->chunks;
    struct server *server = server_of(&read);
    struct chunk_outcome outcome = {0};
    core_lock(chunks->core);
    location_begin_read(chunks, server, &read, fetch->hedged);
    core_unlock(chunks->core, fetch->caller);
    read.stall_ms = REBUILD_STALL_MS;
    int code = chunk_transfer_read(chunks->core->http, &read, fetch->caller, error);
    if (code && code != -E_DAMAGED && code != -E_NO_SERVERS)
        outcome = (struct chunk_outcome){code, *error};
    core_lock(chunks->core);
    int verdict = location_end_read(chunks, server, &read, &outcome);
    core_unlock(chunks->core, fetch->caller);
    return outcome.code ? verdict : code;
}

/* Has the server of one fragment or another get the slices, and compute those that are missing. */
static int have_rebuilt(const struct stripe_reader *reader, struct slice_range range,
                        uint8_t *payload, struct error *error)
{
    const struct fetch *fetch = reader->context;
    unsigned count = policy_fragments(reader->shape.coding);
    bool have[CHUNK_REBUILD_SLICES_MAX] = {0};
    struct chunk_read read = {.chunk = range.chunk,
                              .first_slice = range.first,
                              .count = range.count,
                              .have = have,
                              .grant = fetch->grant,
                              .rebuild = true};
    read.payload = payload;
    bool all_lost = true;
    for (unsigned i = 0; i < count; i++) {
        read.doubtful |= (uint32_t)reader->fragments[i].doubtful << i;
        all_lost &= reader->fragments[i].lost;
    }
    int code = error_set(error, -E_UNREACHABLE, "no server that is up holds a fragment");
    unsigned start = (unsigned)g_random_int_range(0, (gint32)count);
    for (unsigned turn = 0; turn < 2 * count && code == -E_UNREACHABLE; turn++) {
        const struct fragment_source *fragment = &reader->fragments[(start + turn) % count];
        if (fragment->address_count == 0 || fragment->doubtful != (turn >= count))
            continue;
        read.address = fragment->addresses[0];
        code = ask_to_rebuild(fetch, read, error);
    }
    if (all_lost)
        return -E_DAMAGED;
    return code == -E_NO_SERVERS ? -E_UNREACHABLE : code;
}

/* A grant for a range covers no parity, and so allows only the read that needs none. */
static int read_confined(struct stripe_reader *reader, struct slice_range range, uint8_t *payload,
                         struct error *error)
{
    struct stripe_reader direct = *reader;
    unsigned data = policy_data(reader->shape.coding);
    for (unsigned i = data; i < FRAGMENTS_MAX; i++)
        direct.fragments[i].address_count = 0;
    struct geometry geometry = ((const struct fetch *)reader->context)->geometry;
    const struct extent *granted = &range.grant->extent;
    uint64_t start = geometry_bytes(geometry, range.first),
             from = MAX(start, granted->chunk_offset);
    uint64_t end = start + geometry_bytes(geometry, range.count);
    uint64_t to = MIN(end, granted->chunk_offset + granted->length);
    memset(payload, 0, from - start);
    memset(payload + (to - start), 0, end - to);
    int code = 0;
    uint32_t last = MIN(geometry_slices(stripe_geometry(), to), reader->shape.slices);
    for (uint32_t i = geometry_slice_at(stripe_geometry(), from); i < last && code == 0; i++)
        if (reader->fragments[stripe_place_of(reader->shape, i).fragment].doubtful)
            code = -E_UNREACHABLE;
    if (code == 0)
        code = stripe_read(&direct, from, to - from, payload + (from - start), error);
    if (code != -E_DAMAGED && code != -E_UNREACHABLE)
        return code;

    for (unsigned i = 0; i < data; i++)
        reader->fragments[i].doubtful = direct.fragments[i].doubtful;
    code = 0;
    for (uint32_t done = 0; done < range.count && code == 0; done += CHUNK_REBUILD_SLICES_MAX) {
        struct slice_range part = {.chunk = range.chunk,
                                   .first = range.first + done,
                                   .count = MIN(range.count - done, CHUNK_REBUILD_SLICES_MAX)};
        code = have_rebuilt(reader, part, payload + geometry_bytes(geometry, done), error);
    }
    return code;
}

static int read_stripe(struct stripe_reader *reader, struct slice_range range, uint8_t *payload,
                       struct error *error)
{
    struct geometry geometry = ((const struct fetch *)reader->context)->geometry;
    return range.grant ? read_confined(reader, range, payload, error)
                       : stripe_read(reader, geometry_bytes(geometry, range.first),
                                     geometry_bytes(geometry, range.count), payload, error);
}

int fragments_fetch(struct chunks *chunks, const struct caller *caller, struct slice_range range,
                    const char *grant, uint8_t *payload)
{
    SCOPED_ARENA(arena);
    const struct location *location = g_hash_table_lookup(chunks->copies.locations, &range.chunk);
    uint64_t learned_ms = location->learned_ms;
    unsigned count = policy_fragments(location->coding);
    struct fetch fetch = {chunks, caller, grant, copies_geometry(chunks, range.chunk),
                          .spare = count - policy_data(location->coding)};
    struct stripe_reader reader = {
        .shape = stripe_shape_for(range.chunk, location->length, location->coding),
        .transfer = transfer,
        .context = &fetch};
    /* A grant for a range covers no parity. */
    const char *zone = range.grant ? NULL : copies_own_zone(chunks, &arena);
    for (unsigned i = 0; i < count; i++) {
        find_sources(chunks, location->fragments[i], zone, &arena, &reader.fragments[i]);
        fetch.spare -= reader.fragments[i].doubtful && fetch.spare > 0;
    }

    struct error error;
    core_unlock(chunks->core, caller);
    int code = read_stripe(&reader, range, payload, &error);
    /* The others have turned out not to suffice, so the slow ones are waited for after all. */
    if (code == -E_UNREACHABLE && fetch.hedged) {
        fetch.spare = 0;
        code = read_stripe(&reader, range, payload, &error);
    }
    core_lock(chunks->core);
    if (code == -E_DAMAGED || code == -E_UNREACHABLE) {
        log_debug("reading chunk %016" PRIx64 ": %s", range.chunk, error.message);
        g_hash_table_remove(chunks->copies.locations, &range.chunk);
    } else if (reader.computed && reader.hindered && clock_ms() - learned_ms > RELOCATE_MS) {
        location_refresh(chunks, range.chunk);
    }
    return code;
}
