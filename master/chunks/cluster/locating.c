/* Tells readers where chunks are. */
#include "master/chunks/census/compressed.h"
#include "master/chunks/census/places.h"
#include "master/chunks/census/stripe_health.h"
#include "master/chunks/cluster/cluster_state.h"
#include "master/chunks/cluster/lost_chunks.h"
#include "master/store/chunks.h"

enum {
    GUESSES_MAX = 8,
    UNPACKERS_LEAST = 3,
};

struct locating {
    const struct census *census;
    struct chunk_map *map;
    struct arena *arena;
    GHashTable *listed; /* the servers of the map */
};

static void add_server(const struct locating *locating, struct chunk_location *location,
                       struct server *server)
{
    *ARENA_PUSH(locating->arena, location->servers) = server->info.id;
    if (g_hash_table_add(locating->listed, server))
        schema_copy(server_info_schema(), &server->info, locating->arena,
                    ARENA_PUSH(locating->arena, locating->map->servers));
}

/* Its fragments go to the end of the map, to be located in their turn. */
static void locate_stripe(const struct stripe *stripe, struct chunk_map *map, size_t index,
                          struct arena *arena)
{
    uint64_t *ids = ARENA_NEW(arena, uint64_t, stripe->count);
    /* With the padding, since release 0.1.0 takes the stripe's shape from the length alone. */
    map->chunks[index] = (struct chunk_location){
        .chunk = stripe->id,
        .length = geometry_padded(geometry_of(stripe->id), stripe->whole->length),
        .coding = stripe->coding,
        .fragments = ids,
        .fragments_count = stripe->count};
    for (unsigned i = 0; i < stripe->count; i++) {
        ids[i] = stripe->fragments[i]->id;
        *ARENA_PUSH(arena, map->chunks) =
            (struct chunk_location){.chunk = ids[i], .length = stripe->fragments[i]->length};
    }
}

static void offer_unpacker(const struct locating *locating, struct chunk_location *location,
                           struct server *server)
{
    for (size_t i = 0; i < location->servers_count; i++)
        if (location->servers[i] == server->info.id)
            return;
    if (server->state == SERVER_LIVE)
        add_server(locating, location, server);
}

/* Readers do not look into a compressed stripe: any server does that for them. Those that hold its
 * fragments are likely to be near the others. */
static void offer_unpackers(const struct locating *locating, const struct stripe *stripe,
                            struct chunk_location *location)
{
    const struct census *census = locating->census;
    location->length = chunk_plain_length(stripe->whole);
    location->stored_coding = location->coding;
    location->coding = 0;
    for (unsigned i = 0; i < stripe->count; i++)
        FOR_EACH_COPY (copy, stripe->fragments[i])
            offer_unpacker(locating, location, copy_server(census, copy));
    for (size_t i = 0; i < census->servers->len && location->servers_count < UNPACKERS_LEAST; i++)
        offer_unpacker(locating, location, server_at(census, i));
}

/* True if no copy of it has been reported. */
static bool locate(const struct locating *locating, size_t index)
{
    const struct census *census = locating->census;
    struct chunk_location *location = &locating->map->chunks[index];
    struct chunk *chunk = chunk_find(census, location->chunk);
    const struct stripe *stripe = chunk ? stripe_to_read(census, chunk) : NULL;
    if (stripe)
        locate_stripe(stripe, locating->map, index, locating->arena);
    location = &locating->map->chunks[index];
    if (chunk && compressed_of(chunk))
        location->stored = chunk->length;
    if (stripe && compressed_of(chunk))
        offer_unpackers(locating, stripe, location);
    if (stripe || !chunk)
        return false;
    struct server *servers[CHUNK_COPIES_MAX];
    size_t count = health_readers(census, chunk, servers);
    struct holders holders = {.policy = chunk->policy};
    for (size_t i = 0; i < count; i++) {
        add_server(locating, location, servers[i]);
        holders_add_copy(census, &holders, copy_find(chunk, servers[i]));
    }
    location->preferred = places_preferred(census, &holders);
    location->partial = lost_chunks_may_have_more(census, chunk, location);
    return chunk->copy_count == 0;
}

static void guess_server(const struct locating *locating, struct chunk_location *location,
                         struct server *server)
{
    if (!server || !server_has_yet_to_report(server) || location->servers_count == GUESSES_MAX)
        return;
    for (size_t i = 0; i < location->servers_count; i++)
        if (location->servers[i] == server->info.id)
            return;
    add_server(locating, location, server);
    location->guessed = location->partial = true;
}

/* Millions of copies take a minute to report, and readers need not wait for that. Most chunks are
 * still on their chains. A wrong guess costs a request, and a copy that is short, damaged or marked
 * as different is refused to a reader as it would be to the master. */
static void guess(struct cluster *cluster, const struct locating *locating,
                  struct chunk_location *location)
{
    SCOPED_ARENA(arena);
    struct chunk_row row = {0};
    struct txn *txn;
    if (store_begin_read(cluster->store, &txn, NULL) < 0)
        return;
    bool found = chunks_get(txn, location->chunk, &arena, &row);
    if (store_end(txn, NULL) < 0 || !found)
        return;
    cluster_lock(cluster);
    const struct census *census = cluster->census;
    for (size_t i = 0; i < row.chain_count; i++)
        guess_server(locating, location, server_find(census, row.chain[i]));
    size_t count = census->servers->len,
           first = (size_t)g_rand_int_range(census->random, 0, (gint32)count);
    for (size_t i = 0; i < count && location->servers_count < GUESSES_MAX; i++)
        guess_server(locating, location, server_at(census, (first + i) % count));
    cluster_unlock(cluster);
}

void cluster_locate(struct cluster *cluster, struct chunk_map *map, struct arena *arena)
{
    map->servers = NULL;
    map->servers_count = 0;
    if (map->chunks_count == 0)
        return;
    loading_fetch(cluster, &map->chunks->chunk, map->chunks_count, sizeof *map->chunks);
    g_autoptr(GHashTable) listed = g_hash_table_new(census_hash_id, g_int64_equal);
    const struct locating locating = {cluster->census, map, arena, listed};
    size_t *unreported = NULL, unreported_count = 0;
    cluster_lock(cluster);
    for (size_t i = 0; i < map->chunks_count; i++)
        if (locate(&locating, i))
            *ARENA_PUSH(arena, unreported) = i;
    bool guesses = unreported_count > 0 && servers_are_reporting(cluster->census);
    bool awaited = unreported_count > 0 && cluster_count_awaited(cluster) > 0;
    cluster_unlock(cluster);
    for (size_t i = 0; i < unreported_count; i++) {
        map->chunks[unreported[i]].awaited = awaited;
        if (guesses)
            guess(cluster, &locating, &map->chunks[unreported[i]]);
    }
}
