#include "chunkd/api/peers.h"

#include <stdatomic.h>

#include "chunkd/api/chunkd.h"
#include "common/env/clock.h"
#include "common/rpc/stripe_read.h"

enum {
    MAPS_MAX = 2048,
    MASTER_MS = 1000,     /* the reader gives up on us after three times as long */
    RELOCATE_MS = 2000,   /* how often we ask whether a fragment that we miss has been replaced */
    PATIENCE_MS = 50,     /* after which a fragment is computed from the others */
    DOUBT_MS = 5000,      /* for which its server is then asked last */
    REPORT_PAUSE_MS = 100 /* the scrub finds what we do not report */
};

/* The master's word on one chunk, which comes first in it. A g_atomic_rc_box. */
struct atlas {
    uint64_t chunk;
    struct arena arena;
    struct chunk_map map;
    _Atomic uint64_t asked_ms;
};

struct peers {
    struct chunkd *chunkd;
    _Atomic uint64_t reported_ms;
    pthread_mutex_t lock; /* guards the rest */
    GHashTable *atlases;
    GHashTable *doubts; /* address -> until when, as uint64_t */
};

struct fetch {
    struct peers *peers;
    const struct atlas *atlas;
    struct arena *arena;
    size_t spare; /* fragments that it can yet do without */
    bool hedged;  /* it has given up a read for being slow */
};

static void atlas_clear(void *atlas)
{
    arena_free(&((struct atlas *)atlas)->arena);
}

static void atlas_unref(void *atlas)
{
    if (atlas)
        g_atomic_rc_box_release_full(atlas, atlas_clear);
}

struct peers *peers_new(struct chunkd *chunkd)
{
    struct peers *peers = g_new0(struct peers, 1);
    peers->chunkd = chunkd;
    pthread_mutex_init(&peers->lock, NULL);
    peers->atlases = g_hash_table_new_full(g_int64_hash, g_int64_equal, atlas_unref, NULL);
    peers->doubts = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, g_free);
    return peers;
}

void peers_free(struct peers *peers)
{
    g_hash_table_destroy(peers->atlases);
    g_hash_table_destroy(peers->doubts);
    pthread_mutex_destroy(&peers->lock);
    g_free(peers);
}

static int call_master(struct peers *peers, const struct master_call *call, struct error *error)
{
    struct caller caller = wakeup_caller(&peers->chunkd->stopping);
    caller.deadline_ms = clock_ms() + MASTER_MS;
    return master_link_try(peers->chunkd->link, call, &caller, error);
}

static void report_damage(struct peers *peers, struct damage_report report)
{
    SCOPED_ARENA(arena);
    uint64_t now_ms = clock_ms(), before_ms = peers->reported_ms;
    const struct master_call call = {route_damage(), &report, &(struct nothing){0}, &arena, 0};
    if (peers->chunkd->heard && now_ms >= before_ms + REPORT_PAUSE_MS &&
        atomic_compare_exchange_strong(&peers->reported_ms, &before_ms, now_ms))
        call_master(peers, &call, &(struct error){0});
}

void peers_report_own_damage(struct peers *peers, uint64_t chunk, uint32_t slice)
{
    report_damage(peers, (struct damage_report){peers->chunkd->store->disks.server, chunk, slice});
}

static struct atlas *recall(struct peers *peers, uint64_t chunk)
{
    pthread_mutex_lock(&peers->lock);
    struct atlas *atlas = g_hash_table_lookup(peers->atlases, &chunk);
    if (atlas)
        g_atomic_rc_box_acquire(atlas);
    pthread_mutex_unlock(&peers->lock);
    return atlas;
}

static bool makes_sense(const struct chunk_location *location)
{
    uint32_t coding = location->stored_coding;
    return location->stored <= CHUNK_BYTES_MAX &&
           (!coding ||
            (policy_is_coding(coding) && location->fragments_count == policy_fragments(coding)));
}

static int locate(struct peers *peers, uint64_t chunk, struct atlas **result, struct error *error)
{
    struct atlas *atlas = g_atomic_rc_box_new0(struct atlas);
    atlas->chunk = chunk;
    atlas->asked_ms = clock_ms();
    const struct master_call call = {route_locate_for_server(), &(struct locate_request){&chunk, 1},
                                     &atlas->map, &atlas->arena, 0};
    int code = call_master(peers, &call, error);
    if (code)
        code = error_wrap(error, -E_NO_SERVERS, "cannot locate " CHUNK_FORMAT, chunk);
    else if (atlas->map.chunks_count == 0 || !makes_sense(atlas->map.chunks))
        code = error_set(error, -ENOENT, CHUNK_FORMAT " is gone", chunk);
    if (code) {
        atlas_unref(atlas);
        return code;
    }
    pthread_mutex_lock(&peers->lock);
    if (g_hash_table_size(peers->atlases) >= MAPS_MAX)
        g_hash_table_remove_all(peers->atlases);
    g_hash_table_add(peers->atlases, g_atomic_rc_box_acquire(atlas));
    pthread_mutex_unlock(&peers->lock);
    *result = atlas;
    return 0;
}

static int not_here(uint64_t chunk, struct error *error)
{
    return error_set(error, -ENOENT, CHUNK_FORMAT " is not here", chunk);
}

int peers_measure(struct peers *peers, uint64_t chunk, uint32_t *slices, struct error *error)
{
    struct atlas *atlas = NULL;
    int code = locate(peers, chunk, &atlas, error);
    if (code == 0 && !atlas->map.chunks->stored_coding)
        code = not_here(chunk, error);
    if (code == 0)
        *slices = geometry_slices(geometry_of(chunk), atlas->map.chunks->stored);
    atlas_unref(atlas);
    return code;
}

static const struct server_info *find_server(const struct atlas *atlas, uint64_t id)
{
    for (size_t i = 0; i < atlas->map.servers_count; i++)
        if (atlas->map.servers[i].id == id)
            return &atlas->map.servers[i];
    return NULL;
}

static bool is_doubtful(struct peers *peers, const struct server_info *server)
{
    pthread_mutex_lock(&peers->lock);
    const uint64_t *until_ms = g_hash_table_lookup(peers->doubts, server->address);
    bool doubtful = server->suspect || (until_ms && clock_ms() < *until_ms);
    pthread_mutex_unlock(&peers->lock);
    return doubtful;
}

static bool is_damage(int code)
{
    return code == -E_DAMAGED || code == -ENOENT || code == -EIO;
}

static void note_failure(const struct fetch *fetch, const struct chunk_read *read, int code)
{
    struct peers *peers = fetch->peers;
    const struct chunk_map *map = &fetch->atlas->map;
    for (size_t i = 0; i < map->servers_count && is_damage(code); i++)
        if (map->servers[i].address == read->address)
            report_damage(peers,
                          (struct damage_report){map->servers[i].id, read->chunk, read->bad_slice});
    if (is_damage(code))
        return;
    uint64_t until_ms = clock_ms() + DOUBT_MS;
    pthread_mutex_lock(&peers->lock);
    g_hash_table_replace(peers->doubts, g_strdup(read->address),
                         g_memdup2(&until_ms, sizeof until_ms));
    pthread_mutex_unlock(&peers->lock);
}

static int transfer(void *context, struct chunk_read *reads, struct chunk_outcome *outcomes,
                    size_t count)
{
    struct fetch *fetch = context;
    struct chunkd *chunkd = fetch->peers->chunkd;
    struct caller caller = wakeup_caller(&chunkd->stopping);
    const char *grant =
        terms_sign(chunkd->terms, (struct chunk_grant){.kind = GRANT_READ_ALL}, fetch->arena);
    for (size_t i = 0; i < count; i++) {
        reads[i].grant = grant;
        reads[i].stall_ms = CHUNK_REBUILD_STALL_MS;
        reads[i].bad_slice = reads[i].first_slice;
    }
    const struct chunk_impatience impatience = {PATIENCE_MS, fetch->spare};
    chunk_transfer_read_all(chunkd->http, reads, outcomes, count, &impatience, &caller);
    for (size_t i = 0; i < count; i++) {
        if (outcomes[i].code == 0)
            continue;
        note_failure(fetch, &reads[i], outcomes[i].code);
        fetch->spare -= fetch->spare > 0;
        fetch->hedged |= outcomes[i].code == -ECANCELED;
    }
    return caller_check(&caller);
}

static int read_copies(struct fetch *fetch, struct chunk_read *read, struct error *error)
{
    const struct chunk_location *location = fetch->atlas->map.chunks;
    int verdict = location->partial
                      ? error_set(error, -E_NO_SERVERS, "a server that may have them is away")
                      : error_set(error, -E_DAMAGED, "there is no other copy");
    for (size_t i = 0; i < location->servers_count; i++) {
        const struct server_info *server = find_server(fetch->atlas, location->servers[i]);
        struct chunk_outcome outcome;
        if (!server || server->id == fetch->peers->chunkd->store->disks.server)
            continue;
        read->address = server->address;
        transfer(fetch, read, &outcome, 1);
        if (outcome.code == 0)
            return 0;
        if (verdict == -E_DAMAGED)
            verdict = error_set(error, is_damage(outcome.code) ? -E_DAMAGED : -E_NO_SERVERS, "%s",
                                outcome.error.message);
    }
    return verdict;
}

static struct fragment_source find_fragment(const struct fetch *fetch, uint64_t chunk)
{
    const struct chunk_map *map = &fetch->atlas->map;
    const char *zone = fetch->peers->chunkd->settings->zone;
    struct fragment_source fragment = {.chunk = chunk, .doubtful = true};
    for (const struct chunk_location *at = map->chunks; at < map->chunks + map->chunks_count;
         at++) {
        if (at->chunk != chunk)
            continue;
        fragment.lost = at->lost;
        for (size_t i = 0; i < at->servers_count && fragment.address_count < FRAGMENT_SOURCES_MAX;
             i++) {
            const struct server_info *server = find_server(fetch->atlas, at->servers[i]);
            if (!server)
                continue;
            if (fragment.address_count == 0)
                fragment.distant = zone && *zone && g_strcmp0(server->zone, zone) != 0;
            fragment.addresses[fragment.address_count++] = server->address;
            fragment.doubtful &= is_doubtful(fetch->peers, server);
        }
    }
    return fragment;
}

/* `*degraded` tells that some fragment had to be done without. */
static int read_stripe(struct fetch *fetch, const struct chunk_read *read, bool *degraded,
                       struct error *error)
{
    const struct chunk_location *location = fetch->atlas->map.chunks;
    struct stripe_reader reader = {
        .shape = stripe_shape_for(read->chunk, location->stored, location->stored_coding),
        .transfer = transfer,
        .context = fetch};
    fetch->spare = policy_parity(location->stored_coding);
    for (size_t i = 0; i < location->fragments_count; i++) {
        reader.fragments[i] = find_fragment(fetch, location->fragments[i]);
        fetch->spare -= reader.fragments[i].doubtful && fetch->spare > 0;
    }
    struct geometry geometry = geometry_of(read->chunk);
    uint64_t offset = geometry_bytes(geometry, read->first_slice);
    uint64_t length = geometry_bytes(geometry, read->count);
    int code = stripe_read(&reader, offset, length, read->payload, error);
    /* The others have turned out not to suffice, so the slow ones are waited for after all. */
    if (code == -E_UNREACHABLE && fetch->hedged) {
        fetch->spare = 0;
        code = stripe_read(&reader, offset, length, read->payload, error);
    }
    *degraded = reader.computed > 0 && reader.hindered;
    return code == 0 || code == -E_DAMAGED ? code : -E_NO_SERVERS;
}

static int read_as_told(struct peers *peers, struct atlas *atlas, struct chunk_read *read,
                        bool has_copy, struct error *error)
{
    SCOPED_ARENA(arena);
    struct fetch fetch = {peers, atlas, &arena, 0, false};
    if (!atlas->map.chunks->stored_coding)
        return has_copy ? read_copies(&fetch, read, error) : not_here(read->chunk, error);
    bool degraded = false;
    int code = read_stripe(&fetch, read, &degraded, error);
    uint64_t now_ms = clock_ms(), asked_ms = atlas->asked_ms;
    struct atlas *newer = NULL;
    if (code == 0 && degraded && peers->chunkd->heard && now_ms > asked_ms + RELOCATE_MS &&
        atomic_compare_exchange_strong(&atlas->asked_ms, &asked_ms, now_ms))
        locate(peers, read->chunk, &newer, &(struct error){0});
    atlas_unref(newer);
    return code;
}

/* Only what the master has just said is grounds for a failure. */
int peers_read(struct peers *peers, struct chunk_read read, bool has_copy, struct error *error)
{
    struct atlas *atlas = recall(peers, read.chunk);
    int code = atlas ? read_as_told(peers, atlas, &read, has_copy, error) : -ENOENT;
    g_clear_pointer(&atlas, atlas_unref);
    if (code && (code = locate(peers, read.chunk, &atlas, error)) == 0 &&
        (code = read_as_told(peers, atlas, &read, has_copy, error)) && code != -ENOENT)
        error_wrap(error, code, "cannot get all of " CHUNK_FORMAT, read.chunk);
    atlas_unref(atlas);
    return code;
}
