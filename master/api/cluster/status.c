#include "master/api/cluster/status.h"

#include <inttypes.h>
#include <string.h>

#include "common/auth/warrant.h"
#include "common/env/clock.h"
#include "common/wire/disk_states.h"
#include "common/wire/fault_text.h"
#include "master/api/cluster/backups.h"
#include "master/api/cluster/heartbeats.h"
#include "master/api/cluster/mirror_status.h"
#include "master/api/cluster/mount_troubles.h"
#include "master/api/cluster/tier_status.h"
#include "master/chunks/census/chunk_format.h"
#include "master/chunks/census/faults.h"
#include "master/chunks/census/placement.h"
#include "master/chunks/census/space.h"
#include "master/chunks/census/stripe_health.h"
#include "master/chunks/cluster/planner.h"
#include "master/chunks/cluster/room.h"
#include "master/chunks/repair/drains.h"
#include "master/store/folder.h"
#include "master/store/health.h"
#include "master/tasks/reviewer.h"

enum {
    SURVEY_WAIT_MS = 500,
    FAULTS_NAMED_MAX = 10,
    TROUBLES_READ_MAX = 1000
};

#define ADD_PROBLEM(status, arena, ...)                                                            \
    (*ARENA_PUSH(arena, (status)->problems) = arena_printf(arena, __VA_ARGS__))

struct server_status status_of_server(const struct census *census, const struct server *server,
                                      struct arena *arena)
{
    struct server_status own = {
        .server = server->info,
        .state = server_state_name(server),
        .load = server->load,
        .disks = server->disks,
        .disks_count = server->disks_count,
        .silent_ms = census->now - server->heard_at,
        .reported = server->reported,
        .draining = server->draining,
        .maintenance_ms = MAX(server->maintenance_until, census->now) - census->now,
        .copies = server->copies,
        .stored_bytes = server->stored,
        .jobs = server->jobs.length + server->deleted.count + server->orphans.count / 2,
        .score = server_takes_copies(server) ? placement_score(census, server) : 0,
        .labels = server->labels,
        .labels_count = server->labels_count,
        .drain_obstacle = drains_obstacle(census, server, arena),
    };
    struct server_status copy;
    schema_copy(server_status_schema(), &own, arena, &copy);
    return copy;
}

static const char *outlook_of(const struct census *census, const struct server *server,
                              struct arena *arena)
{
    if (server->draining && server->known && server->copies == 0)
        return "it is drained, so run `gfsfs forget` on it";
    if (census->health[HEALTH_MISSING] > 0 && server->copies > 0)
        return "bring it back, since it may have the last copies of some chunks";
    if (server->written_off && census->health[HEALTH_DEGRADED] == 0)
        return "no chunk lacks its copies; if it is gone for good, run `gfsfs forget` on it";
    if (server->written_off && census->hosts < census->settings.copies)
        return "too few hosts are up to replace its copies, so bring it back or add another";
    if (server->written_off)
        return "its copies are being replaced; if it is gone for good, run `gfsfs forget` on it";
    return arena_printf(arena, "%sits copies will be replaced in %" PRIu64 " s",
                        census->now < server->maintenance_until ? "it is in maintenance, and " : "",
                        (server_grace_ms(census, server) + 999) / 1000);
}

static void add_server(const struct census *census, const struct server *server,
                       struct arena *arena, struct cluster_status *status)
{
    const char *address = server->info.address;
    *ARENA_PUSH(arena, status->servers) = status_of_server(census, server, arena);
    if (chunk_format_waits_for(census, server))
        *ARENA_PUSH(arena, status->not_upgraded) = arena_text(arena, address);
    if (server->state == SERVER_AWAITED)
        ADD_PROBLEM(status, arena, "chunkserver %s has not called since the master started",
                    address);
    else if (server->state != SERVER_LIVE)
        ADD_PROBLEM(status, arena, "chunkserver %s is %s: %s", address, server_state_name(server),
                    outlook_of(census, server, arena));
    else if (!server->reported)
        ADD_PROBLEM(status, arena, "chunkserver %s is still listing its chunks", address);
    for (size_t i = 0; i < server->disks_count && server->state == SERVER_LIVE; i++) {
        const struct disk_report *disk = &server->disks[i];
        if (!disk_report_is_sound(disk))
            ADD_PROBLEM(status, arena, "disk %s of chunkserver %s is %s%s%s", disk->path, address,
                        disk->state, *disk->message ? ": " : "", disk->message);
        else if (disk->slow)
            ADD_PROBLEM(status, arena,
                        "disk %s of chunkserver %s is slow: it has taken %" PRIu64
                        " ms for a small write and read",
                        disk->path, address, disk->delay_us / 1000);
    }
    if (server->state == SERVER_LIVE && server->load.slow_link)
        ADD_PROBLEM(status, arena,
                    "chunkserver %s is slow, or its network is: a heartbeat took %" PRIu64 " ms",
                    address, server->load.round_trip_us / 1000);
}

static void name_faulty_copies(const struct census *census, struct arena *arena,
                               struct cluster_status *status)
{
    GHashTableIter iter;
    void *id = NULL;
    size_t limit = status->problems_count + FAULTS_NAMED_MAX;
    g_hash_table_iter_init(&iter, census->troubles);
    for (size_t i = 0; i < TROUBLES_READ_MAX && g_hash_table_iter_next(&iter, &id, NULL); i++) {
        struct chunk *chunk = chunk_find(census, *(const uint64_t *)id);
        if (!chunk || (stripe_around(chunk) ? stripe_around(chunk)->whole : chunk)->repair.health !=
                          HEALTH_DAMAGED)
            continue;
        FOR_EACH_COPY (copy, chunk) {
            const struct fault *fault = fault_find(census, chunk, copy_server(census, copy));
            if (!fault || !copy_is_faulty(copy) || status->problems_count == limit)
                continue;
            struct copy_fault described = fault_describe(census, fault, arena);
            ADD_PROBLEM(status, arena, "%s", fault_text(&described, arena));
        }
    }
}

static void add_count(struct cluster_status *status, struct arena *arena, uint64_t count,
                      const char *what)
{
    if (count > 0)
        ADD_PROBLEM(status, arena, "%" PRIu64 " %s %s", count,
                    count == 1 ? "chunk has" : "chunks have", what);
}

/* That of the worst chunk; with none, that of the next to be written over so many domains. */
static uint32_t least_spare(const struct census *census, const uint64_t *chunks, uint32_t domains)
{
    for (uint32_t spare = 0; spare < CHAIN_MAX; spare++)
        if (chunks[spare + 1] > 0)
            return spare;
    return (uint32_t)CLAMP(domains, 1, census->settings.copies) - 1;
}

static void add_chunks(const struct census *census, bool awaits_servers, struct arena *arena,
                       struct cluster_status *status)
{
    struct chunk_counts *counts = &status->chunks;
    *counts = census->counts;
    counts->open = g_hash_table_size(census->open_chunks);
    /* A copy that has yet to be reported is not missing. */
    bool forming = census->loading || servers_are_reporting(census);
    counts->degraded = forming ? 0 : census->health[HEALTH_DEGRADED];
    counts->damaged = census->health[HEALTH_DAMAGED];
    counts->missing = forming || awaits_servers ? 0 : census->health[HEALTH_MISSING];
    counts->encoded = g_hash_table_size(census->stripes);
    counts->encoding = g_hash_table_size(census->drafts);
    status->hosts_can_lose = least_spare(census, census->spare_hosts, census->hosts);
    status->racks_can_lose = least_spare(census, census->spare_racks, census->racks);
    status->redundancy = arena_copy(arena, census->spare_hosts + 1, CHAIN_MAX * sizeof(uint64_t));
    status->redundancy_count = CHAIN_MAX;
    status->redundancy[0] -= MIN(status->redundancy[0], counts->missing);
    status->counting =
        forming || !planner_is_sure(census) || counts->missing != census->health[HEALTH_MISSING];
    if (status->counting)
        ADD_PROBLEM(status, arena, "the master is still counting copies");
    add_count(status, arena, counts->missing,
              counts->encoded ? "no copy on a live chunkserver, or too few fragments to be read: "
                                "`gfsfs fsck` names the files"
                              : "no copy on a live chunkserver: `gfsfs fsck` names the files");
    add_count(status, arena, counts->damaged, "a faulty copy: `gfsfs fsck` names the files");
    name_faulty_copies(census, arena, status);
    add_count(status, arena, counts->degraded,
              counts->encoded ? "too few copies or fragments" : "too few copies");
    unsigned hosts = space_count_hosts(census, NULL);
    if (counts->degraded > 0 && hosts < status->copies)
        ADD_PROBLEM(status, arena, "%u copies need as many hosts, and the cluster has %u",
                    status->copies, hosts);
    unsigned widest = census_widest_policy(census);
    if (counts->degraded > 0 && hosts < widest && widest > status->copies)
        ADD_PROBLEM(status, arena,
                    "the policy of some files needs %u hosts, and the cluster has %u", widest,
                    hosts);
    for (const GList *link = census->faults.head; link; link = link->next)
        *ARENA_PUSH(arena, status->faults) = fault_describe(census, link->data, arena);
}

static void add_refusals(const struct cluster *cluster, struct arena *arena,
                         struct cluster_status *status)
{
    GHashTableIter iter;
    void *value = NULL;
    g_hash_table_iter_init(&iter, cluster->refusals);
    while (g_hash_table_iter_next(&iter, NULL, &value)) {
        const struct refusal *refusal = value;
        if (heartbeats_refusal_is_recent(cluster, refusal))
            ADD_PROBLEM(status, arena, "%s", refusal->message);
    }
}

static void require(struct cluster_status *status, struct arena *arena, int code,
                    const struct error *error)
{
    if (code == 0)
        return;
    status->writable = false;
    ADD_PROBLEM(status, arena, "%s", error->message);
}

static int compare_addresses(const void *a, const void *b)
{
    return strverscmp(((const struct server_status *)a)->server.address,
                      ((const struct server_status *)b)->server.address);
}

void status_build(const struct api *api, bool names_mounts, struct arena *arena,
                  struct cluster_status *status)
{
    struct cluster *cluster = api->cluster;
    struct census *census = cluster->census;
    struct error error;
    struct holders chain;
    *status = (struct cluster_status){
        .cluster = api->cluster_id, .writable = true, .copies = (uint32_t)census->settings.copies};
    require(status, arena, journal_check_writable(cluster->journal, &error), &error);
    bool all_there = room_measure(cluster, &status->space, &status->use);
    if (health_check_intact(cluster->store, &error) < 0)
        ADD_PROBLEM(status, arena, "%s. %s", error.message,
                    api->peers ? "It is mended once another master can lead" : STORE_DAMAGE_ADVICE);
    if (health_check_conversion(cluster->store, &error) < 0)
        ADD_PROBLEM(status, arena, "%s", error.message);

    cluster_lock(cluster);
    /* Bytes that were cloned or moved to another policy are behind only once their chunks know. */
    if (census->by_zone.count > 1)
        reviewer_catch_up(cluster, clock_ms() + SURVEY_WAIT_MS);
    uint64_t until = clock_ms() + SURVEY_WAIT_MS;
    while (!planner_is_sure(census) && !census->loading && clock_ms() < until) {
        cluster_yield(cluster);
        cluster_plan(cluster);
    }
    require(status, arena, cluster_check_store(cluster, &error), &error);
    /* Credit runs out just before the last chain does. */
    const struct op_allocate probe = {.first = 3 << 20};
    int code = placement_choose_chain(census, &probe, &chain, &error);
    if (code != -ENOSPC || status->space.free_bytes < probe.first) /* else writers only wait */
        require(status, arena, code, &error);
    /* Those of the cluster that it was meant for have the wrong credentials, and go unheard. */
    if (census->servers->len == 0)
        ADD_PROBLEM(status, arena, "no chunkserver has joined this master. " EMPTY_FOLDER_ADVICE);
    add_refusals(cluster, arena, status);
    for (size_t i = 0; i < census->servers->len; i++)
        if (server_at(census, i)->state != SERVER_FORGOTTEN)
            add_server(census, server_at(census, i), arena, status);
    add_chunks(census, cluster_count_awaited(cluster) > 0, arena, status);
    tier_status_add(census, arena, status);
    status->work = census->work;
    status->cleaning = trend_describe_cleaning(&cluster->trend, census);
    if (all_there)
        status->forecast = trend_forecast(&cluster->trend, census->now, &status->space);
    status->repair = trend_describe_repair(&cluster->trend, census);
    cluster_unlock(cluster);

    struct txn *txn = NULL;
    code = store_begin_read(cluster->store, &txn, &error);
    if (code == 0) {
        status->space.inodes = store_header(txn)->inodes;
        status->chunks.extents = store_count(txn, TABLE_EXTENTS);
        code = store_end(txn, &error);
    }
    require(status, arena, code, &error);
    if (status->servers_count > 1)
        qsort(status->servers, status->servers_count, sizeof *status->servers, compare_addresses);
    if (fences_check(cluster, &error) < 0)
        ADD_PROBLEM(status, arena, "%s", error.message);
    backups_add_status(api, arena, status);
    mirror_status_add(api, arena, status);
    if (metalog_describe(api->metalog, arena, &status->metalog, &error) < 0)
        ADD_PROBLEM(status, arena, "%s", error.message);
    tier_status_weigh_metalog(status);
    mount_troubles_add(api, names_mounts, arena, status);
    status->healthy = status->problems_count == 0;
}

static int handle_status(struct http_exchange *exchange, const void *request, void *reply)
{
    (void)request;
    const struct api *api = exchange->context;
    status_build(api, !warrant_confines(warrant_of(exchange->principal, exchange->arena)),
                 exchange->arena, reply);
    if (!principal_is_unconfined(exchange->principal))
        ((struct cluster_status *)reply)->mirrors_count = 0;
    if (api->peers)
        peers_add_status(api->peers, exchange->arena, reply);
    return 0;
}

static int handle_traffic(struct http_exchange *exchange, const void *request, void *reply)
{
    (void)request;
    const struct api *api = exchange->context;
    struct cluster *cluster = api->cluster;
    cluster_lock(cluster);
    trend_describe_traffic(&cluster->trend, cluster->census, exchange->arena, reply);
    cluster_unlock(cluster);
    return 0;
}

void status_add_routes(struct api *api, struct http_server *server)
{
    http_server_add(server, route_traffic(), handle_traffic, api);
    http_server_add(server, route_status(), handle_status, api);
}
