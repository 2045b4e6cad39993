#include "fuse/client/chunks/copies.h"

#include <inttypes.h>
#include <string.h>

#include "common/wire/stripe.h"
#include "fuse/client/chunks/fragments.h"
#include "fuse/client/chunks/internal.h"
#include "fuse/client/chunks/location.h"
#include "fuse/client/chunks/race.h"
#include "fuse/client/core/core.h"
#include "fuse/client/core/jobs.h"
#include "fuse/client/session/session.h"

enum {
    MOST_LOCATIONS = 65536,
    AVOID_MS = 10000, /* doubles for a server that fails again as soon as it is tried */
    AVOID_MS_MAX = 40000,
    SUSPECT_MS = 30000,
    STALL_MS = 3000,
    SPREAD_SLICES = 512, /* a server gets the reads of this much of a chunk in a row */
    FETCH_SLICES = 512,
    CODED_FETCH_SLICES = 1152,
    REPORT_MS = 1000,
    MOST_REPORTS = 4,
    NEAR_US = 1000, /* round trips count as equal unless one is twice the other, and this more */
    RECHECK_MS = 10000, /* doubles */
    RECHECK_MS_MAX = 640000,
};

struct failure_note {
    uint64_t at_ms, avoid_ms;
};

static void free_server(void *server)
{
    g_free(((struct server *)server)->zone);
    g_free(server);
}

void copies_init(struct chunks *chunks)
{
    struct copies *copies = &chunks->copies;
    copies->reader = (uint32_t)random_id() | 1;
    copies->servers = g_hash_table_new_full(g_int64_hash, g_int64_equal, NULL, free_server);
    copies->locations = g_hash_table_new_full(g_int64_hash, g_int64_equal, NULL, g_free);
    copies->unpackers = frame_unpackers_new();
    copies->failing = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, g_free);
}

struct geometry copies_geometry(const struct chunks *chunks, uint64_t chunk)
{
    return chunks->core->settings.only_format_1 ? geometry_of_format(1) : geometry_of(chunk);
}

void copies_free(struct chunks *chunks)
{
    frame_unpackers_free(chunks->copies.unpackers);
    g_hash_table_destroy(chunks->copies.failing);
    g_hash_table_destroy(chunks->copies.locations);
    g_hash_table_destroy(chunks->copies.servers);
}

static bool is_ours(const char *ours, const char *theirs)
{
    return ours && *ours && strcmp(ours, theirs) == 0;
}

static struct server *learn_server(struct chunks *chunks, const struct server_info *info)
{
    struct server *server = g_hash_table_lookup(chunks->copies.servers, &info->id);
    if (!server) {
        server = g_new0(struct server, 1);
        server->id = info->id;
        g_hash_table_insert(chunks->copies.servers, &server->id, server);
    }
    if (strcmp(server->address, info->address) != 0) {
        server->round_trip_us = http_client_round_trip_us(chunks->core->http, info->address);
        server->recheck_ms = RECHECK_MS;
    }
    g_strlcpy(server->address, info->address, sizeof server->address);
    if (g_strcmp0(server->zone, info->zone) != 0) {
        g_free(server->zone);
        server->zone = g_strdup(info->zone);
    }
    server->suspect_until_ms = info->suspect ? clock_ms() + SUSPECT_MS : 0;
    bool zone = is_ours(chunks->core->settings.zone, info->zone);
    bool rack =
        is_ours(chunks->core->settings.rack, info->rack) && (zone || !chunks->core->settings.zone);
    server->distance = 3;
    if (zone)
        server->distance = 2;
    if (rack)
        server->distance = 1;
    if (is_ours(g_get_host_name(), info->host))
        server->distance = 0;
    return server;
}

static struct location *new_location(struct chunks *chunks, uint64_t chunk, uint64_t length,
                                     size_t fragments)
{
    struct location *location = g_malloc0(sizeof *location + fragments * sizeof(uint64_t));
    location->chunk = chunk;
    location->length = length;
    g_hash_table_replace(chunks->copies.locations, &location->chunk, location);
    return location;
}

void copies_learn(struct chunks *chunks, const struct chunk_map *map)
{
    if (g_hash_table_size(chunks->copies.locations) > MOST_LOCATIONS)
        g_hash_table_remove_all(chunks->copies.locations);
    for (size_t i = 0; i < map->servers_count; i++)
        learn_server(chunks, &map->servers[i]);
    for (size_t i = 0; i < map->chunks_count; i++) {
        const struct chunk_location *told = &map->chunks[i];
        struct location *location =
            new_location(chunks, told->chunk, told->length, told->fragments_count);
        location->learned_ms = clock_ms();
        location->lost = told->lost;
        location->partial = told->partial;
        if (policy_is_coding(told->coding) &&
            told->fragments_count == policy_fragments(told->coding)) {
            location->coding = told->coding;
            memcpy(location->fragments, told->fragments, told->fragments_count * sizeof(uint64_t));
        }
        for (size_t j = 0; j < told->servers_count && location->count < MOST_COPIES; j++) {
            struct server *server = g_hash_table_lookup(chunks->copies.servers, &told->servers[j]);
            location->preferred[location->count] = j < 32 && told->preferred >> j & 1;
            if (server)
                location->servers[location->count++] = server;
        }
    }
}

void copies_learn_chain(struct chunks *chunks, const struct chunk_lease *lease)
{
    struct location *location = new_location(chunks, lease->chunk, 0, 0);
    for (size_t i = 0; i < lease->chain_count && i < MOST_COPIES; i++) {
        location->preferred[i] = lease->preferred >> i & 1;
        location->servers[location->count++] = learn_server(chunks, &lease->chain[i]);
    }
}

void copies_learn_extents(struct chunks *chunks, const struct op_commit *committed)
{
    const struct extent *last = &committed->extents[committed->extents_count - 1];
    struct location *location = g_hash_table_lookup(chunks->copies.locations, &last->chunk);
    if (location)
        location->length = MAX(location->length, last->chunk_offset + last->length);
}

uint64_t copies_known_length(struct chunks *chunks, uint64_t chunk)
{
    const struct location *location = g_hash_table_lookup(chunks->copies.locations, &chunk);
    return location ? location->length : 0;
}

uint64_t copies_first_fragment(struct chunks *chunks, uint64_t chunk)
{
    const struct location *location = g_hash_table_lookup(chunks->copies.locations, &chunk);
    return location && location->coding ? location->fragments[0] : 0;
}

uint32_t copies_fetch_slices(struct chunks *chunks, uint64_t chunk)
{
    const struct location *location = g_hash_table_lookup(chunks->copies.locations, &chunk);
    if (!location || !location->coding)
        return FETCH_SLICES;
    uint32_t row = policy_data(location->coding) * STRIPE_UNIT;
    return CODED_FETCH_SLICES / row * row;
}

void copies_note_failure(struct chunks *chunks, const char *address)
{
    const struct failure_note *last = g_hash_table_lookup(chunks->copies.failing, address);
    struct failure_note note = {clock_ms(), AVOID_MS};
    if (last && note.at_ms < last->at_ms + last->avoid_ms)
        note.avoid_ms = last->avoid_ms;
    else if (last && note.at_ms < last->at_ms + last->avoid_ms + AVOID_MS_MAX)
        note.avoid_ms = MIN(2 * last->avoid_ms, AVOID_MS_MAX);
    g_hash_table_replace(chunks->copies.failing, g_strdup(address), g_memdup2(&note, sizeof note));
}

static bool is_failing(struct chunks *chunks, const char *address)
{
    const struct failure_note *note = g_hash_table_lookup(chunks->copies.failing, address);
    return note && clock_ms() < note->at_ms + note->avoid_ms;
}

void copies_list_failing(struct chunks *chunks, struct op_allocate *allocate, struct arena *arena)
{
    GHashTableIter iterator;
    void *address, *value;
    g_hash_table_iter_init(&iterator, chunks->copies.failing);
    while (g_hash_table_iter_next(&iterator, &address, &value)) {
        const struct failure_note *note = value;
        uint64_t age_ms = clock_ms() - note->at_ms;
        if (age_ms < note->avoid_ms) {
            *ARENA_PUSH(arena, allocate->avoid) = arena_text(arena, address);
            *ARENA_PUSH(arena, allocate->avoid_ages_ms) = age_ms;
        } else if (age_ms >= note->avoid_ms + AVOID_MS_MAX) {
            g_hash_table_iter_remove(&iterator);
        }
    }
}

static int ask_master(struct chunks *chunks, const struct caller *caller, uint64_t chunk)
{
    SCOPED_ARENA(arena);
    struct chunk_map map;
    struct master_call call = {route_locate(), &(struct locate_request){&chunk, 1}, &map, &arena,
                               0};
    int code = session_call(chunks->session, caller, &call);
    if (code < 0)
        return code;
    if (!map.chunks_count || map.chunks[0].chunk != chunk)
        return -E_SEALED;
    copies_learn(chunks, &map);
    return 0;
}

static int locate(struct chunks *chunks, const struct caller *caller, uint64_t chunk,
                  struct location *copy)
{
    GHashTable *locations = chunks->copies.locations;
    int code = g_hash_table_contains(locations, &chunk) ? 0 : ask_master(chunks, caller, chunk);
    if (code == 0)
        *copy = *(struct location *)g_hash_table_lookup(locations, &chunk);
    return code;
}

static void refresh_job(void *context, const struct caller *caller, void *argument)
{
    struct chunks *chunks = context;
    g_autofree uint64_t *chunk = argument;
    struct caller brief = *caller;
    brief.deadline_ms = clock_ms() + REPORT_MS;
    ask_master(chunks, &brief, *chunk);
    chunks->copies.reports--;
}

void location_refresh(struct chunks *chunks, uint64_t chunk)
{
    struct location *location = g_hash_table_lookup(chunks->copies.locations, &chunk);
    if (!location || chunks->copies.reports >= MOST_REPORTS / 2)
        return;
    location->learned_ms = clock_ms();
    chunks->copies.reports++;
    jobs_run(chunks->core, JOB_CHORE, refresh_job, chunks, g_memdup2(&chunk, sizeof chunk));
}

/* 0 for a sound server, and more the less it can be counted on. */
static uint64_t doubt_of(struct chunks *chunks, const struct server *server)
{
    if (is_failing(chunks, server->address))
        return 3;
    return clock_ms() < server->suspect_until_ms ? 2 : hedge_is_lagging(&server->lag);
}

bool location_is_doubtful(struct chunks *chunks, const struct server *server)
{
    return doubt_of(chunks, server) > 0;
}

uint32_t location_least_round_trip_us(const struct location *location)
{
    uint32_t least_us = 0;
    for (size_t i = 0; i < location->count; i++) {
        uint32_t own_us = location->servers[i]->round_trip_us;
        least_us = own_us != 0 && (least_us == 0 || own_us < least_us) ? own_us : least_us;
    }
    return least_us;
}

bool copies_are_distant(struct chunks *chunks, uint64_t chunk)
{
    const struct location *location = g_hash_table_lookup(chunks->copies.locations, &chunk);
    if (location && location->coding)
        location = g_hash_table_lookup(chunks->copies.locations, &location->fragments[0]);
    return location && location_least_round_trip_us(location) >= DISTANT_US;
}

const char *copies_own_zone(struct chunks *chunks, struct arena *arena)
{
    const char *given = chunks->core->settings.zone, *nearest = NULL;
    if (given && *given)
        return given;
    uint32_t least_us = DISTANT_US, most_us = 0;
    GHashTableIter iterator;
    g_hash_table_iter_init(&iterator, chunks->copies.servers);
    for (void *value; g_hash_table_iter_next(&iterator, NULL, &value);) {
        const struct server *server = value;
        uint32_t own_us = server->round_trip_us != 0
                              ? server->round_trip_us
                              : http_client_round_trip_us(chunks->core->http, server->address);
        most_us = MAX(most_us, own_us);
        if (own_us != 0 && own_us < least_us) {
            least_us = own_us;
            nearest = server->zone;
        }
    }
    return nearest && most_us >= DISTANT_US ? arena_text(arena, nearest) : NULL;
}

/* The first figure may have come from a link that was full, so it is checked now and then. */
static bool needs_recheck(const struct server *server)
{
    return clock_ms() >= server->asked_ms + server->recheck_ms;
}

/* While the nearest known server is distant, one that has not been measured comes before it. */
static uint64_t remoteness_of(const struct server *server, uint32_t least_us)
{
    if (server->round_trip_us == 0)
        return least_us >= DISTANT_US ? server->reads > 0 : 0;
    if (server->round_trip_us <= 2 * (uint64_t)least_us + NEAR_US || needs_recheck(server))
        return least_us >= DISTANT_US;
    return 1 + g_bit_storage(server->round_trip_us);
}

struct server *location_take_best(struct chunks *chunks, struct location *left,
                                  uint32_t first_slice)
{
    uint32_t least_us = location_least_round_trip_us(left);
    size_t turn = (size_t)((left->chunk ^ left->chunk >> 24 ^ session_id(chunks->session)) +
                           first_slice / SPREAD_SLICES);
    size_t best = 0;
    uint64_t best_cost = UINT64_MAX;
    for (size_t step = 0; step < left->count; step++) {
        size_t i = (turn % left->count + step) % left->count;
        const struct server *server = left->servers[i];
        bool abroad = server->distance == 3 && chunks->core->settings.zone;
        /* A faster disk does not make up for a long link. */
        bool preferred = left->preferred[i] && (server->round_trip_us < DISTANT_US ||
                                                server->round_trip_us <= 2 * (uint64_t)least_us);
        uint64_t cost = doubt_of(chunks, server) << 40 | (uint64_t)abroad << 39 |
                        (uint64_t)!preferred << 38 | (uint64_t)server->distance << 32 |
                        remoteness_of(server, least_us) << 24 | server->reads;
        if (cost < best_cost) {
            best = i;
            best_cost = cost;
        }
    }
    struct server *server = left->servers[best];
    left->servers[best] = left->servers[--left->count];
    left->preferred[best] = left->preferred[left->count];
    return server;
}

static void report_job(void *context, const struct caller *caller, void *argument)
{
    struct chunks *chunks = context;
    g_autofree struct damage_report *report = argument;
    SCOPED_ARENA(arena);
    struct nothing reply;
    struct master_call call = {route_damage(), report, &reply, &arena, 0};
    struct caller brief = *caller;
    brief.deadline_ms = clock_ms() + REPORT_MS; /* the scrub finds what we fail to report */
    session_call(chunks->session, &brief, &call);
    chunks->copies.reports--;
}

static void report_damage(struct chunks *chunks, struct damage_report report)
{
    if (chunks->copies.reports >= MOST_REPORTS)
        return;
    chunks->copies.reports++;
    jobs_run(chunks->core, JOB_CHORE, report_job, chunks, g_memdup2(&report, sizeof report));
}

void location_begin_read(struct chunks *chunks, struct server *server, struct chunk_read *read,
                         bool hedge)
{
    /* Where even the best has failed us, the cause may be a slow disk. */
    read->stall_ms = is_failing(chunks, server->address) ? 3 * STALL_MS : STALL_MS;
    read->bad_slice = read->first_slice;
    read->recut = chunks->core->settings.only_format_1;
    if (server->round_trip_us != 0 && needs_recheck(server))
        server->recheck_ms = MIN(2 * server->recheck_ms, RECHECK_MS_MAX);
    server->asked_ms = clock_ms();
    read->reader = chunks->copies.reader;
    read->unpackers = chunks->copies.unpackers;
    server->reads++;
    chunks->core->counters.chunk_reads += !hedge;
    chunks->core->counters.hedged_reads += hedge;
}

/* A copy has moved away, or a hot chunk has gained some. */
static void notice_outdated(struct chunks *chunks, const struct chunk_read *read, int code)
{
    if (code != -ENOENT && read->copies == 0)
        return;
    const struct location *known = g_hash_table_lookup(chunks->copies.locations, &read->chunk);
    if (known && (code == -ENOENT || read->copies > known->count) &&

        clock_ms() - known->learned_ms >= REPORT_MS)
        location_refresh(chunks, read->chunk);
}

int location_end_read(struct chunks *chunks, struct server *server, const struct chunk_read *read,
                      const struct chunk_outcome *outcome)
{
    const char *address = read->address;
    int code = outcome->code;
    server->reads--;
    uint32_t measured_us = http_client_round_trip_us(chunks->core->http, address);
    if (measured_us != 0)
        server->round_trip_us = measured_us;
    else if (code == -ECANCELED) /* before it had even accepted the connection */
        server->round_trip_us = (uint32_t)hedge_patience_ms(&chunks->copies.hedging) * 1000;
    notice_outdated(chunks, read, code);
    if (code == -EINTR || code == -ETIMEDOUT)
        return code;
    if (code == -ECANCELED) {
        hedge_note_overtaken(&server->lag);
        return -E_UNREACHABLE;
    }
    if (code == 0)
        hedge_note_answer(&chunks->copies.hedging, &server->lag, read->waited_ms);
    if (chunks->core->hooks.used_server)
        chunks->core->hooks.used_server(
            chunks->core->hooks.context,
            &(struct server_use){address, read->chunk, false,
                                 geometry_bytes(copies_geometry(chunks, read->chunk), read->count),
                                 code < 0 ? outcome->error.message : NULL});
    if (code == 0)
        return 0;
    chunks->core->counters.failed_reads++;
    chunks->grants.refusals += code == -E_GRANT_EXPIRED || code == -EACCES;
    if (code == -E_GRANT_EXPIRED || code == -E_NO_SERVERS)
        return -E_UNREACHABLE; /* and the server is none the worse */
    bool damaged = code == -E_DAMAGED || code == -ENOENT || code == -EIO;
    if (damaged || !is_failing(chunks, address))
        log_write(code == -ENOENT ? LOG_LEVEL_DEBUG : LOG_LEVEL_WARNING,
                  "reading chunk %016" PRIx64 " from %s: %s", read->chunk, address,
                  outcome->error.message);
    if (damaged)
        report_damage(chunks, (struct damage_report){server->id, read->chunk, read->bad_slice});
    else
        copies_note_failure(chunks, address);
    return damaged ? -E_DAMAGED : -E_UNREACHABLE;
}

static int fetch(struct chunks *chunks, const struct caller *caller, struct slice_range range,
                 const char *grant, uint8_t *payload)
{
    struct location left;
    int code = locate(chunks, caller, range.chunk, &left);
    if (code < 0)
        return code;
    if (left.coding)
        return fragments_fetch(chunks, caller, range, grant, payload);
    g_autofree bool *have = g_new0(bool, range.count);
    struct chunk_read read = {
        .chunk = range.chunk, .first_slice = range.first, .count = range.count, .have = have};
    read.payload = payload;
    read.grant = grant;
    code = race_copies(chunks, caller, left, read);
    if (code != -E_DAMAGED && code != -E_UNREACHABLE)
        return code;
    g_hash_table_remove(chunks->copies.locations, &range.chunk);
    return (left.count && !left.partial) || left.lost ? code : -E_UNREACHABLE;
}

/* A grant for a range comes with the chunk's location, and covers only the fragments in that. */
static bool fits_location(struct chunks *chunks, const struct read_grant *grant)
{
    return g_hash_table_contains(chunks->copies.locations, &grant->extent.chunk) &&
           copies_first_fragment(chunks, grant->extent.chunk) == grant->fragment;
}

int copies_fetch(struct chunks *chunks, const struct caller *caller, struct slice_range range,
                 uint8_t *payload)
{
    struct read_grant *grant = range.grant ? range.grant : chunks->grants.all;
    if (!grant || clock_ms() >= grant->until_ms || (range.grant && !fits_location(chunks, grant)))
        return -E_GRANT_EXPIRED;
    uint64_t refusals = chunks->grants.refusals;
    int code = fetch(chunks, caller, range, read_grant_ref(grant)->text, payload);
    if ((code == -E_UNREACHABLE || code == -E_DAMAGED) &&
        (range.grant || refusals != chunks->grants.refusals))
        grant->until_ms = 0;
    read_grant_unref(grant);
    return code;
}
