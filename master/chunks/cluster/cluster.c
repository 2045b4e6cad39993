#include "master/chunks/cluster/cluster.h"

#include <inttypes.h>

#include <string.h>

#include "common/base/log.h"
#include "common/env/caller.h"
#include "common/env/clock.h"
#include "master/chunks/census/chunk_format.h"
#include "master/chunks/census/placement.h"
#include "master/chunks/cluster/cluster_state.h"
#include "master/chunks/cluster/planner.h"
#include "master/chunks/encode/encoding.h"
#include "master/store/cluster_time.h"
#include "master/store/folder.h"
#include "master/store/outdated.h"
#include "master/store/unheard.h"

bool cluster_try_lock(struct cluster *cluster)
{
    if (pthread_mutex_trylock(&cluster->lock) != 0)
        return false;
    chunk_news_take(cluster);
    return true;
}

void cluster_lock(struct cluster *cluster)
{
    if (cluster_try_lock(cluster))
        return;
    cluster->contenders++;
    pthread_mutex_lock(&cluster->lock);
    cluster->contenders--;
    chunk_news_take(cluster);
}

static bool wait_until(struct cluster *cluster, pthread_cond_t *cond, uint64_t until_ms)
{
    bool in_time = clock_wait_until(cond, &cluster->lock, until_ms);
    chunk_news_take(cluster);
    return in_time;
}

void cluster_unlock(struct cluster *cluster)
{
    pthread_mutex_unlock(&cluster->lock);
}

void cluster_yield(struct cluster *cluster)
{
    /* A mutex is not fair: released and taken again at once, it would stay with this thread. */
    if (cluster->contenders > 0) {
        wait_until(cluster, &cluster->stop, clock_ms() + 2);
    } else {
        cluster_unlock(cluster);
        cluster_lock(cluster);
    }
}

bool cluster_rest(struct cluster *cluster, uint64_t duration_ms)
{
    uint64_t until = clock_ms() + duration_ms;
    while (!cluster->stopping && wait_until(cluster, &cluster->stop, until))
        continue;
    return !cluster->stopping;
}

bool cluster_rest_reviewer(struct cluster *cluster, uint64_t duration_ms)
{
    uint64_t until = clock_ms() + duration_ms;
    while (!cluster->stopping && cluster->reviews_done == cluster->reviews_asked &&
           wait_until(cluster, &cluster->review, until))
        continue;
    return !cluster->stopping;
}

void cluster_await_review(struct cluster *cluster, uint64_t until_ms)
{
    uint64_t asked = ++cluster->reviews_asked;
    pthread_cond_broadcast(&cluster->review);
    while (!cluster->stopping && cluster->reviews_done < asked &&
           wait_until(cluster, &cluster->review, until_ms))
        continue;
}

bool cluster_await_progress(struct cluster *cluster)
{
    if (!cluster->stopping)
        wait_until(cluster, &cluster->progress, clock_ms() + CALLER_CHECK_MS);
    return !cluster->stopping;
}

void cluster_await_operations(struct cluster *cluster)
{
    wait_until(cluster, &cluster->operations_wanted, UINT64_MAX);
}

static void refusal_free(void *pointer)
{
    struct refusal *refusal = pointer;
    g_free(refusal->message);
    g_free(refusal);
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
    pthread_mutex_init(&cluster->outlook_lock, NULL);
    pthread_mutex_init(&cluster->server_rows_lock, NULL);
    pthread_cond_init(&cluster->stop, NULL);
    pthread_cond_init(&cluster->operations_wanted, NULL);
    pthread_cond_init(&cluster->progress, NULL);
    pthread_cond_init(&cluster->review, NULL);
    cluster->census = census_new(settings, random_id());
    cluster->refusals = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, refusal_free);
    chunk_news_init(&cluster->news);
    cluster_set_time(cluster, cluster_time_read(store));
    cluster_chunks_changed(cluster, NULL, 0);
    int code = unheard_open(store, journal_position(journal), &cluster->unheard, error);
    if (code == 0)
        code = loading_begin(cluster, error);
    if (code) {
        cluster_free(cluster);
        return code;
    }
    cluster->behind = journal_is_shared(journal) ? NULL : outdated_reason(store);
    if (cluster->behind)
        log_error("%s", cluster->behind);
    cluster->advanced_at = clock_ms();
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

void cluster_set_time(struct cluster *cluster, uint64_t cluster_ms)
{
    if (cluster_ms != 0)
        cluster->census->time_offset = cluster_ms - cluster->census->now;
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
    pthread_cond_broadcast(&cluster->review);
    cluster_unlock(cluster);
}

void cluster_free(struct cluster *cluster)
{
    if (!cluster)
        return;
    fences_free(cluster);
    census_free(cluster->census);
    chunk_news_clear(&cluster->news);
    loading_clear(&cluster->loading);
    g_hash_table_destroy(cluster->refusals);
    g_free(cluster->behind);
    unheard_free(cluster->unheard);
    pthread_cond_destroy(&cluster->review);
    pthread_cond_destroy(&cluster->progress);
    pthread_cond_destroy(&cluster->operations_wanted);
    pthread_cond_destroy(&cluster->stop);
    pthread_mutex_destroy(&cluster->server_rows_lock);
    pthread_mutex_destroy(&cluster->outlook_lock);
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
        for (size_t i = 0; i < chain.count && places_named_by(cluster->census, chain.policy); i++)
            *ARENA_PUSH(arena, allocate->tiers) = chain.tiers[i];
        allocate->preferred = places_preferred(cluster->census, &chain);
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
