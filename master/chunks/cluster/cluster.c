#include "master/chunks/cluster/cluster.h"

#include <inttypes.h>

#include <string.h>

#include "common/base/log.h"
#include "common/env/caller.h"
#include "common/env/clock.h"
#include "master/chunks/census/chunk_format.h"
#include "master/chunks/census/holds.h"
#include "master/chunks/census/placement.h"
#include "master/chunks/census/stripe_health.h"
#include "master/chunks/cluster/cluster_state.h"
#include "master/chunks/cluster/lost_chunks.h"
#include "master/chunks/cluster/planner.h"
#include "master/chunks/cluster/server_rows.h"
#include "master/chunks/encode/encoding.h"
#include "master/store/chunks.h"
#include "master/store/cluster_time.h"
#include "master/store/folder.h"
#include "master/store/health.h"
#include "master/store/outdated.h"
#include "master/store/unheard.h"

enum {
    ROWS_AT_ONCE = 1024
};

void cluster_lock(struct cluster *cluster)
{
    if (pthread_mutex_trylock(&cluster->lock) == 0)
        return;
    cluster->contenders++;
    pthread_mutex_lock(&cluster->lock);
    cluster->contenders--;
}

void cluster_unlock(struct cluster *cluster)
{
    pthread_mutex_unlock(&cluster->lock);
}

void cluster_yield(struct cluster *cluster)
{
    /* A mutex is not fair: released and taken again at once, it would stay with this thread. */
    if (cluster->contenders > 0) {
        clock_wait_until(&cluster->stop, &cluster->lock, clock_ms() + 2);
    } else {
        cluster_unlock(cluster);
        cluster_lock(cluster);
    }
}

bool cluster_rest(struct cluster *cluster, uint64_t duration_ms)
{
    uint64_t until = clock_ms() + duration_ms;
    while (!cluster->stopping && clock_wait_until(&cluster->stop, &cluster->lock, until))
        continue;
    return !cluster->stopping;
}

bool cluster_await_progress(struct cluster *cluster)
{
    if (!cluster->stopping)
        clock_wait_until(&cluster->progress, &cluster->lock, clock_ms() + CALLER_CHECK_MS);
    return !cluster->stopping;
}

static void refusal_free(void *pointer)
{
    struct refusal *refusal = pointer;
    g_free(refusal->message);
    g_free(refusal);
}

/* If they cannot be read, the next commit tries again. `apply` deletes no chunk meanwhile. */
static void load_holds(struct cluster *cluster)
{
    SCOPED_ARENA(arena);
    struct hold_list list;
    struct txn *txn;
    if (store_begin_read(cluster->store, &txn, NULL) < 0)
        return;
    holds_list(txn, &arena, &list);
    if (store_end(txn, NULL) < 0)
        return;
    cluster_lock(cluster);
    census_holds_set(cluster->census, &list);
    cluster->holds_are_current = true;
    pthread_cond_broadcast(&cluster->progress);
    cluster_unlock(cluster);
}

void cluster_holds_changed(struct cluster *cluster)
{
    cluster->holds_are_current = false;
}

static int load_store(struct cluster *cluster, struct error *error)
{
    struct txn *txn = NULL;
    struct scan scan;
    int code = store_begin_read(cluster->store, &txn, error);
    if (code)
        return code;
    uint64_t restored = clock_to_ms(store_header(txn)->restored);
    uint64_t since_ms = cluster_time_since(txn, restored);
    uint64_t grace_ms = restored ? cluster->census->settings.restore_grace_ms : 0;
    if (since_ms < grace_ms)
        cluster->census->orphans_kept_until = cluster->census->now + grace_ms - since_ms;
    census_survey(cluster->census, true);
    for (scan_start(&scan, txn, TABLE_SERVERS, NULL, 0); scan_next(&scan);) {
        SCOPED_ARENA(arena);
        struct server_row row;
        scan_row(&scan, &arena, &row);
        if (row.server.id)
            server_rows_take(cluster, &row);
    }
    uint64_t rows = 0;
    for (scan_start(&scan, txn, TABLE_CHUNKS, NULL, 0); scan_next_intact(&scan); rows++) {
        SCOPED_ARENA(arena);
        struct chunk_row row;
        scan_row(&scan, &arena, &row);
        chunk_update(cluster->census, key_number(&scan.key, 0), &row);
    }
    /* The copies of the chunks on a damaged page would pass for orphans. */
    if (rows != store_count(txn, TABLE_CHUNKS)) {
        cluster->census->orphans_kept_until = UINT64_MAX;
        log_error("the store is damaged: %" PRIu64 " of its %" PRIu64 " chunks can be read. The "
                  "copies of the others are kept. " STORE_DAMAGE_ADVICE,
                  rows, store_count(txn, TABLE_CHUNKS));
    }
    return store_end(txn, error);
}

int cluster_open(struct store *store, struct journal *journal,
                 const struct cluster_settings *settings, struct cluster **result,
                 struct error *error)
{
    struct cluster *cluster = g_new0(struct cluster, 1);
    cluster->store = store;
    cluster->journal = journal;
    cluster->chunk_salt = (uint32_t)random_id() & 0xffffff;
    pthread_mutex_init(&cluster->lock, NULL);
    pthread_mutex_init(&cluster->server_rows_lock, NULL);
    pthread_cond_init(&cluster->stop, NULL);
    pthread_cond_init(&cluster->operations_wanted, NULL);
    pthread_cond_init(&cluster->progress, NULL);
    cluster->census = census_new(settings, random_id());
    cluster->refusals = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, refusal_free);
    load_holds(cluster);
    int code = unheard_open(store, journal_position(journal), &cluster->unheard, error);
    if (code == 0)
        code = load_store(cluster, error);
    if (code) {
        cluster_free(cluster);
        return code;
    }
    cluster->behind = journal_is_shared(journal) ? NULL : outdated_reason(store);
    if (cluster->behind)
        log_error("%s", cluster->behind);
    cluster->advanced_at = clock_ms();
    cluster->published = journal_position(journal);
    *result = cluster;
    return 0;
}

bool cluster_wants_operations(const struct cluster *cluster)
{
    const struct census *census = cluster->census;
    return !cluster->behind && (census->to_seal.count > 0 || census->to_delete.count > 0 ||
                                census->to_record->len > 0 || census->to_switch.count > 0 ||
                                encoding_can_begin(census));
}

bool cluster_plan(struct cluster *cluster)
{
    struct census *census = cluster->census;
    bool more = planner_step(census);
    if (!cluster->behind)
        more |= planner_dispatch(census);
    if (cluster_wants_operations(cluster))
        pthread_cond_signal(&cluster->operations_wanted);
    return more;
}

void cluster_configure(struct cluster *cluster, const struct cluster_settings *settings)
{
    cluster_lock(cluster);
    census_configure(cluster->census, settings);
    census_survey(cluster->census, false);
    cluster_unlock(cluster);
}

void cluster_stop(struct cluster *cluster)
{
    cluster_lock(cluster);
    cluster->stopping = true;
    pthread_cond_broadcast(&cluster->stop);
    pthread_cond_broadcast(&cluster->operations_wanted);
    pthread_cond_broadcast(&cluster->progress);
    cluster_unlock(cluster);
}

void cluster_free(struct cluster *cluster)
{
    if (!cluster)
        return;
    census_free(cluster->census);
    id_queue_clear(&cluster->unread);
    g_hash_table_destroy(cluster->refusals);
    g_free(cluster->behind);
    unheard_free(cluster->unheard);
    pthread_cond_destroy(&cluster->progress);
    pthread_cond_destroy(&cluster->operations_wanted);
    pthread_cond_destroy(&cluster->stop);
    pthread_mutex_destroy(&cluster->server_rows_lock);
    pthread_mutex_destroy(&cluster->lock);
    g_free(cluster);
}

int cluster_choose_chain(struct cluster *cluster, struct op_allocate *allocate, struct arena *arena,
                         struct error *error)
{
    struct holders chain;
    cluster_lock(cluster);
    int code = placement_choose_chain(cluster->census, allocate, &chain, error);
    if (code == 0) {
        allocate->format = chunk_format_choose(cluster->census, allocate->format);
        uint64_t slices = census_chunk_capacity(cluster->census) / SLICE_PAYLOAD;
        allocate->capacity = geometry_bytes(geometry_of_format(allocate->format), slices);
        allocate->chain_count = chain.count;
        allocate->chain = ARENA_NEW(arena, struct server_info, chain.count);
        for (size_t i = 0; i < chain.count; i++)
            schema_copy(server_info_schema(), &chain.servers[i]->info, arena, &allocate->chain[i]);
    }
    cluster_unlock(cluster);
    return code;
}

uint32_t cluster_chunk_salt(const struct cluster *cluster)
{
    return cluster->chunk_salt;
}

uint64_t cluster_boot_of(struct cluster *cluster, uint64_t id)
{
    cluster_lock(cluster);
    const struct server *server = server_find(cluster->census, id);
    uint64_t boot = server ? server->boot : 0;
    cluster_unlock(cluster);
    return boot;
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

void cluster_locate(struct cluster *cluster, struct chunk_map *map, struct arena *arena)
{
    map->servers = NULL;
    map->servers_count = 0;
    if (map->chunks_count == 0)
        return;
    cluster_lock(cluster);
    const struct census *census = cluster->census;
    bool *listed = ARENA_NEW(arena, bool, census->servers->len + 1);
    for (size_t i = 0; i < map->chunks_count; i++) {
        struct chunk_location *location = &map->chunks[i];
        struct chunk *chunk = chunk_find(census, location->chunk);
        const struct stripe *stripe = chunk ? stripe_to_read(census, chunk) : NULL;
        if (stripe) {
            locate_stripe(stripe, map, i, arena);
            continue;
        }
        struct server *servers[CHUNK_COPIES_MAX];
        location->servers_count = chunk ? health_readers(census, chunk, servers) : 0;
        location->partial = chunk && lost_chunks_may_have_more(census, chunk, location);
        location->servers = ARENA_NEW(arena, uint64_t, location->servers_count + 1);
        for (size_t j = 0; j < location->servers_count; j++) {
            const struct server *server = servers[j];
            location->servers[j] = server->info.id;
            if (!listed[server->index])
                schema_copy(server_info_schema(), &server->info, arena,
                            ARENA_PUSH(arena, map->servers));
            listed[server->index] = true;
        }
    }
    cluster_unlock(cluster);
}

/* A row that cannot be read must not pass for a deleted one, or its copies would go. */
static void reload_chunks(struct cluster *cluster, const uint64_t *chunks, size_t count)
{
    SCOPED_ARENA(arena);
    struct chunk_row *rows = ARENA_NEW(&arena, struct chunk_row, count);
    bool *found = ARENA_NEW(&arena, bool, count);
    struct error error;
    struct txn *txn = NULL;
    int code = store_begin_read(cluster->store, &txn, &error);
    if (code == 0) {
        for (size_t i = 0; i < count; i++)
            found[i] = chunks_get(txn, chunks[i], &arena, &rows[i]);
        code = store_end(txn, &error);
    }
    if (code)
        log_error("cannot read the rows of changed chunks: %s", error.message);
    cluster_lock(cluster);
    for (size_t i = 0; i < count; i++) {
        if (code)
            id_queue_push(&cluster->unread, chunks[i]);
        else
            chunk_update(cluster->census, chunks[i], found[i] ? &rows[i] : NULL);
    }
    cluster_unlock(cluster);
}

void cluster_chunks_changed(struct cluster *cluster, const uint64_t *chunks, size_t count)
{
    if (!cluster->holds_are_current)
        load_holds(cluster);
    for (size_t done = 0; done < count; done += ROWS_AT_ONCE)
        reload_chunks(cluster, chunks + done, MIN(count - done, ROWS_AT_ONCE));

    /* Only this function changes `unread`, and its calls do not overlap. */
    for (size_t left = cluster->unread.count; left > 0; left--) {
        cluster_lock(cluster);
        uint64_t chunk = id_queue_pop(&cluster->unread);
        cluster_unlock(cluster);
        reload_chunks(cluster, &chunk, 1);
    }
    cluster->published = journal_position(cluster->journal);
}

/* An empty store has a new cluster id, so all that it ever meets is strangers. They may have given
 * up and exited by now. */
static const char *find_empty_store(const struct cluster *cluster)
{
    GHashTableIter iter;
    void *value = NULL;
    if (cluster->census->servers->len > 0)
        return NULL;
    g_hash_table_iter_init(&iter, cluster->refusals);
    while (g_hash_table_iter_next(&iter, NULL, &value)) {
        const struct refusal *refusal = value;
        if (refusal->foreign)
            return "this master has no chunkservers of its own, and those that call it belong to "
                   "another cluster. It changes and deletes nothing. " EMPTY_FOLDER_ADVICE;
    }
    return NULL;
}

/* For when too few have called to vouch for the store. Several masters have the shared log. */
static void go_on_without_silent_servers(struct cluster *cluster)
{
    SCOPED_ARENA(arena);
    const struct census *census = cluster->census;
    uint64_t *silent = NULL;
    size_t silent_count = 0;
    struct error error;
    for (size_t i = 0; i < census->servers->len; i++)
        if (!server_at(census, i)->boot)
            *ARENA_PUSH(&arena, silent) = server_at(census, i)->info.id;
    if (silent_count * 2 > census->servers->len && !journal_is_shared(cluster->journal) &&
        unheard_note(cluster->unheard, silent, silent_count, &error) < 0)
        log_error("%s", error.message);
}

size_t cluster_count_awaited(const struct cluster *cluster)
{
    size_t awaited = 0;
    for (size_t i = 0; i < cluster->census->servers->len; i++)
        awaited += server_at(cluster->census, i)->state == SERVER_AWAITED;
    return awaited;
}

bool cluster_awaits_servers(struct cluster *cluster)
{
    cluster_lock(cluster);
    bool awaits = cluster_count_awaited(cluster) > 0;
    cluster_unlock(cluster);
    return awaits;
}

int cluster_check_store(struct cluster *cluster, struct error *error)
{
    const struct census *census = cluster->census;
    const char *reason = cluster->behind ? cluster->behind : find_empty_store(cluster);
    if (reason)
        return error_set(error, -E_BUSY, "%s", reason);

    /* Only the servers can tell that this store is an old one. */
    if (cluster_count_awaited(cluster) * 2 > census->servers->len)
        return error_set(error, -E_BUSY, "the master is waiting for its chunkservers to call");
    if (!cluster->admitted)
        go_on_without_silent_servers(cluster);
    cluster->admitted = census->servers->len > 0;
    return 0;
}

int cluster_check_position(struct cluster *cluster, struct error *error)
{
    if (cluster->admitted || cluster->waived)
        return 0;
    cluster_lock(cluster);
    int code = cluster_check_store(cluster, error);
    cluster_unlock(cluster);
    return code;
}

void cluster_waive_position(struct cluster *cluster, bool waived)
{
    cluster->waived = waived;
}
