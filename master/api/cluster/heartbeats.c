#include "master/api/cluster/heartbeats.h"

#include <inttypes.h>
#include <string.h>

#include "common/base/address.h"
#include "common/base/log.h"
#include "master/auth/issuer.h"
#include "master/chunks/census/chunk_format.h"
#include "master/chunks/census/heat.h"
#include "master/chunks/census/jobs.h"
#include "master/chunks/census/pressure.h"
#include "master/chunks/census/reports.h"
#include "master/chunks/census/tiers.h"
#include "master/chunks/cluster/job_orders.h"
#include "master/chunks/cluster/job_review.h"
#include "master/chunks/cluster/server_rows.h"
#include "master/state/reach.h"
#include "master/store/outdated.h"
#include "master/store/unheard.h"

enum {
    REPORTS_AT_ONCE = 4096,
    REFUSALS_MAX = 1024,
    LABEL_LENGTH_MAX = 255,
    DISKS_MAX = 1024,
    HELD_BACK_MS = 50, /* until a server whose deletes wait for the metalog calls again */
};

/* Chunkservers that are refused may back off for longer than a short suspect_time. */
enum {
    REFUSAL_LEAST_MS = 3000
};

bool heartbeats_refusal_is_recent(const struct cluster *cluster, const struct refusal *refusal)
{
    const struct census *census = cluster->census;
    return census->now - refusal->at < MAX(census->settings.suspect_time_ms, REFUSAL_LEAST_MS);
}

static gboolean is_old_refusal(void *address, void *refusal, void *cluster)
{
    (void)address;
    return !heartbeats_refusal_is_recent(cluster, refusal);
}

/* Remembers `error` for `status`, and logs it once. */
static int refuse(struct cluster *cluster, const char *address, int code, const struct error *error)
{
    g_hash_table_foreach_remove(cluster->refusals, is_old_refusal, cluster);
    struct refusal *refusal = g_hash_table_lookup(cluster->refusals, address);
    if (!refusal) {
        if (g_hash_table_size(cluster->refusals) >= REFUSALS_MAX)
            return code;
        refusal = g_new0(struct refusal, 1);
        g_hash_table_insert(cluster->refusals, g_strdup(address), refusal);
        log_error("%s", error->message);
    }
    g_free(refusal->message);
    *refusal =
        (struct refusal){g_strdup(error->message), cluster->census->now, code == -E_WRONG_CLUSTER};
    return code;
}

static int check_form(const struct heartbeat *heartbeat, struct error *error)
{
    const struct server_info *info = &heartbeat->server;
    if (heartbeat->protocol != PROTOCOL_VERSION)
        return error_set(error, -EPROTO, "the chunkserver speaks protocol %u, and this master %u",
                         heartbeat->protocol, PROTOCOL_VERSION);
    if (!info->id || !heartbeat->boot)
        return error_set(error, -EINVAL, "a heartbeat needs server.id and boot");
    const char *colon = strrchr(info->address, ':');
    if (!colon || colon == info->address || strlen(info->address) >= ADDRESS_MAX ||
        strpbrk(info->address, ",/&?# ") ||
        !g_ascii_string_to_unsigned(colon + 1, 10, 1, UINT16_MAX, NULL, NULL))
        return error_set(error, -EINVAL, "server.address must be HOST:PORT");
    if (strlen(info->host) > LABEL_LENGTH_MAX || strlen(info->rack) > LABEL_LENGTH_MAX ||
        strlen(info->zone) > LABEL_LENGTH_MAX)
        return error_set(error, -EINVAL, "the name of a host, rack or zone may have up to %d bytes",
                         LABEL_LENGTH_MAX);
    if (heartbeat->disks_count > DISKS_MAX)
        return error_set(error, -EINVAL, "a chunkserver may have up to %d disks", DISKS_MAX);
    if (heartbeat->page && heartbeat->page_from > heartbeat->page_to)
        return error_set(error, -EINVAL, "page_from is after page_to");
    return tiers_check_heartbeat(heartbeat, error);
}

static struct server_info identify(const struct heartbeat *heartbeat, const char *peer,
                                   struct arena *arena)
{
    struct server_info info = heartbeat->server;
    const char *port = strrchr(info.address, ':');
    if (g_str_has_prefix(info.address, "0.0.0.0:") || g_str_has_prefix(info.address, "[::]:"))
        info.address = arena_printf(arena, "%s%s", peer, port);
    if (!*info.host)
        info.host = arena_printf(arena, "%.*s", (int)(strrchr(info.address, ':') - info.address),
                                 info.address);
    info.suspect = false;
    return info;
}

/* Debian resolves a machine's own name to loopback, so this befalls one beside its master. */
static void warn_if_out_of_reach(const struct heartbeat *heartbeat, const struct server_info *info)
{
    struct address address;
    if (info->address != heartbeat->server.address &&
        address_parse(info->address, ADDRESS_PORT_REQUIRED, &address, NULL) == 0 &&
        address_is_loopback(&address))
        log_warning("a chunkserver calls over loopback, so other machines are told to find it at "
                    "%s; give it --advertise",
                    info->address);
}

/* A server that has not called this run can only know positions from before it. */
static void compare_positions(struct cluster *cluster, const struct heartbeat *heartbeat,
                              const char *address, uint64_t position)
{
    const struct server *server = server_find(cluster->census, heartbeat->server.id);
    uint64_t seen = heartbeat->position;
    if (!server || !server->boot) {
        position = unheard_limit(cluster->unheard, heartbeat->server.id);
        seen = MAX(seen, heartbeat->metalog ? heartbeat->metalog->position : 0);
    }
    if (seen <= position || !heartbeat->cluster || cluster->behind)
        return;
    cluster->behind = g_strdup_printf(
        "this master's store is an old one: it ends at log position %" PRIu64
        ", and chunkserver %.64s has seen %" PRIu64
        ". The master changes and deletes nothing. Stop it, and start it on the cluster's newest "
        "data folder, or on an empty one with --recover, or on one made from a backup with "
        "--restore",
        position, address, seen);
    cluster->admitted = false;
    log_error("%s", cluster->behind);
    /* One of several masters may only have been deposed, and catches up from the shared log. */
    struct error error;
    if (!journal_is_shared(cluster->journal) &&
        outdated_note(cluster->store, cluster->behind, &error))
        log_error("%s", error.message);
}

static int check_format(struct cluster *cluster, const struct heartbeat *heartbeat,
                        const char *address, struct error *error)
{
    int code = chunk_format_admit(cluster->census, heartbeat, address, error);
    return code ? refuse(cluster, address, code, error) : 0;
}

static int admit(const struct api *api, const struct heartbeat *heartbeat, const char *address,
                 uint64_t position, struct error *error)
{
    struct cluster *cluster = api->cluster;
    uint64_t own = api->cluster_id;
    if (heartbeat->cluster && heartbeat->cluster != own) {
        error_set(error, -E_WRONG_CLUSTER,
                  "chunkserver %s belongs to cluster %016" PRIx64 ", and this master to %016" PRIx64
                  ": check its --master, and the master's --data",
                  address, heartbeat->cluster, own);
        return refuse(cluster, address, -E_WRONG_CLUSTER, error);
    }
    const struct server *server = server_find(cluster->census, heartbeat->server.id);
    if (server && server->state == SERVER_LIVE && heartbeat->boot == server->previous_boot) {
        error_set(
            error, -EEXIST,
            "chunkserver %s has the same id as the one at %s, which started later: was a data "
            "folder copied?",
            address, server->info.address);
        /* At the same address it is only a heartbeat from before a restart. */
        return strcmp(address, server->info.address) == 0
                   ? -EEXIST
                   : refuse(cluster, address, -EEXIST, error);
    }
    compare_positions(cluster, heartbeat, address, position);
    return cluster->behind ? 0 : unheard_hear(cluster->unheard, heartbeat->server.id, error);
}

static bool is_current(const struct server *server, const struct server_info *info)
{
    return server && server->state != SERVER_FORGOTTEN &&
           strcmp(server->info.address, info->address) == 0 &&
           strcmp(server->info.host, info->host) == 0 &&
           strcmp(server->info.rack, info->rack) == 0 && strcmp(server->info.zone, info->zone) == 0;
}

/* A newcomer takes the place of the server that had its address, if it may. */
static int find_predecessor(struct cluster *cluster, const struct server_info *info, bool fresh,
                            uint64_t *predecessor, struct error *error)
{
    const struct census *census = cluster->census;
    for (size_t i = 0; i < census->servers->len; i++) {
        const struct server *old = server_at(census, i);
        if (old->state == SERVER_FORGOTTEN || strcmp(old->info.address, info->address) != 0)
            continue;
        if (fresh || (census->counts.total == 0 && !census->loading) ||
            (old->known && old->copies == 0)) {
            *predecessor = old->info.id;
            return 0;
        }
        error_set(
            error, -EEXIST,
            "chunkserver %.80s has come back without its data, and is refused. Mount its disk "
            "and restart it. If the data is lost for good, start it with --accept-empty, or "
            "run `gfsfs forget` on it",
            info->address);
        return refuse(cluster, info->address, -EEXIST, error);
    }
    return 0;
}

/* Stores a server that is new, or has moved. Called without the lock. */
static int enrol(const struct api *api, const struct server_info *info, bool fresh,
                 struct arena *arena, struct error *error)
{
    struct cluster *cluster = api->cluster;
    struct census *census = cluster->census;
    struct server_row row = {0};
    struct op_set_server op = {.save = &row};
    int code = 0;
    pthread_mutex_lock(&cluster->server_rows_lock);
    cluster_lock(cluster);
    const struct server *server = server_find(census, info->id);
    bool is_new = !server || server->state == SERVER_FORGOTTEN;
    g_hash_table_foreach_remove(cluster->refusals, is_old_refusal, cluster);
    if (!server && census->servers->len == SERVERS_MAX)
        code = error_set(error, -ENOSPC, "the master knows too many chunkservers");
    else if (is_new)
        code = find_predecessor(cluster, info, fresh, &op.forget, error);
    else
        row = server_rows_make(cluster, server, arena);
    row.server = *info;
    cluster_unlock(cluster);

    if (code == 0)
        code = committer_apply(api->committer, &(struct op){.set_server = &op}, arena, NULL, error);

    /* A known server is let in even while the store takes no changes; its row can wait. */
    if (code == 0 || !is_new) {
        cluster_lock(cluster);
        if (op.forget)
            server_set_state(census, server_find(census, op.forget), SERVER_FORGOTTEN);
        if (!is_current(server_find(census, info->id), info))
            server_rows_take(cluster, &row);
        server_find(census, info->id)->unsaved = code != 0;
        if (is_new)
            census->gathering_until = census->now + census->settings.heartbeat_interval_ms;
        cluster_unlock(cluster);
        code = 0;
    }
    pthread_mutex_unlock(&cluster->server_rows_lock);
    return code;
}

static bool is_latest(const struct server *server, const struct heartbeat *heartbeat)
{
    return server->state != SERVER_FORGOTTEN && server->boot == heartbeat->boot &&
           server->sequence == heartbeat->sequence;
}

/* Whether deletes have been held back. */
static bool collect_jobs(const struct api *api, struct server *server, struct arena *arena,
                         struct heartbeat_reply *reply)
{
    struct cluster *cluster = api->cluster;
    if (server->state != SERVER_LIVE || cluster->news.has_gaps ||
        cluster_check_store(cluster, NULL) < 0)
        return false;
    cluster->census->changed = journal_changed_position(api->journal);
    cluster->census->secured = metalog_secured(api->metalog);
    return job_orders_collect(cluster->census, server, arena, reply);
}

/* So that the cleaner loses a round trip to the holders, and not a heartbeat. */
static void hand_out_jobs(const struct api *api, struct server *server,
                          const struct heartbeat *heartbeat, struct arena *arena,
                          struct heartbeat_reply *reply)
{
    struct cluster *cluster = api->cluster;
    if (!collect_jobs(api, server, arena, reply) || cluster->census->secured == 0)
        return;
    uint64_t position = cluster->census->changed;
    cluster_unlock(cluster);
    metalog_hurry(api->metalog, position);
    cluster_lock(cluster);
    if (is_latest(server, heartbeat) && collect_jobs(api, server, arena, reply))
        reply->call_again_ms = HELD_BACK_MS;
}

static void exchange_news(const struct api *api, struct server *server,
                          const struct heartbeat *heartbeat, struct arena *arena,
                          struct heartbeat_reply *reply)
{
    struct cluster *cluster = api->cluster;
    struct census *census = cluster->census;
    if (server->state == SERVER_FORGOTTEN || !reports_begin(census, server, heartbeat))
        return;
    g_hash_table_remove(cluster->refusals, server->info.address);
    const struct metalog_caller caller = {&server->info, server->draining, pressure_is_on(census),
                                          cluster_count_awaited(cluster) > 0};
    if (!cluster->behind) /* an old store must not replace the metalog of the true one */
        metalog_greet(api->metalog, &caller, heartbeat, reply);
    for (size_t done = 0; done < heartbeat->chunks_count; done += REPORTS_AT_ONCE) {
        if (done > 0)
            cluster_yield(cluster);
        if (!is_latest(server, heartbeat))
            return;
        reports_take_chunks(census, server, heartbeat->chunks + done,
                            MIN(heartbeat->chunks_count - done, REPORTS_AT_ONCE));
    }
    reports_end(census, server, heartbeat);
    reply->want_report = reports_want_full(census, server);
    heat_answer(census, server, arena, reply);

    /* Planning here, and not at the next tick, keeps a busy server supplied with work. */
    if (heartbeat->outcomes_count > 0 || census->touched.count > 0 || pressure_is_on(census)) {
        cluster_plan(cluster);
        pthread_cond_broadcast(&cluster->progress);
    }
    hand_out_jobs(api, server, heartbeat, arena, reply);
    fences_exchange(cluster, server, heartbeat, arena, reply);
}

int heartbeats_answer(const struct api *api, const struct heartbeat *heartbeat, const char *peer,
                      struct arena *arena, struct heartbeat_reply *reply, struct error *error)
{
    struct cluster *cluster = api->cluster;
    struct census *census = cluster->census;
    uint64_t began_us = metrics_now_us();
    int code = check_form(heartbeat, error);
    if (code)
        return code;
    struct server_info info = identify(heartbeat, peer, arena);
    uint64_t position = journal_position(cluster->journal);
    if (heartbeat->chunks_count > 0)
        loading_fetch(cluster, &heartbeat->chunks->chunk, heartbeat->chunks_count,
                      sizeof *heartbeat->chunks);

    cluster_lock(cluster);
    code = admit(api, heartbeat, info.address, position, error);
    if (code == 0)
        code = check_format(cluster, heartbeat, info.address, error);
    const struct server *known = server_find(census, info.id);
    if (code == 0 && (!known || known->boot != heartbeat->boot))
        warn_if_out_of_reach(heartbeat, &info);
    if (code == 0 && (!is_current(known, &info) || known->unsaved)) {
        cluster_unlock(cluster);
        code = enrol(api, &info, heartbeat->fresh, arena, error);
        cluster_lock(cluster);
    }
    /* Again, since the first chunk of a new format may have been made while the lock was free. */
    if (code == 0)
        code = check_format(cluster, heartbeat, info.address, error);
    if (code == 0)
        exchange_news(api, server_find(census, info.id), heartbeat, arena, reply);
    bool behind = cluster->behind != NULL;
    if (reply->call_again_ms == 0)
        reply->call_again_ms = pressure_call_again_ms(census);
    reply->scrub_interval_ms = census->settings.scrub_interval_ms;
    reply->repair_rate = census->settings.repair_rate;
    if (code == 0)
        reply->zone_rate = jobs_share_of_zone_rate(census, server_find(census, info.id));
    reply->pace = census->pace;
    cluster_unlock(cluster);
    if (code)
        return code;

    members_note_server(api->members, info.id, heartbeat->boot, heartbeat->config);
    reply->disk_order =
        disk_orders_exchange(api->disk_orders, info.id, heartbeat->disk_outcome, arena);
    job_review_reply(cluster->store, reply, arena);
    reply->cluster = api->cluster_id;
    reply->term = api->term;
    reply->keys = api->keys;
    reply->grant_key = issuer_key(api->issuer);
    /* A chunkserver could act on a change without knowing its position:
     *   1. This thread reads the position.
     *   2. Another commits the deletion of a chunk, and the job for it gets into this reply.
     *   3. A master starts on a store from before 2, and this chunkserver vouches for it.
     * So the position is read after the jobs were chosen. An old store tells none: what it took on
     * top would make the true one look old. */
    reply->position = behind ? 0 : journal_position(cluster->journal);
    reply->heartbeat_interval_ms = census->settings.heartbeat_interval_ms;
    reply->pace.held_us = metrics_now_us() - began_us;
    return 0;
}

static int handle_heartbeat(struct http_exchange *exchange, const void *request, void *reply)
{
    const struct api *api = exchange->context;
    const struct heartbeat *heartbeat = request;
    const struct server_keys keys = {exchange->principal->token, exchange->principal->outgoing,
                                     heartbeat->certified != 0 &&
                                         heartbeat->certified <= api->keys};
    int code = heartbeats_answer(exchange->context, heartbeat, exchange->peer, exchange->arena,
                                 reply, exchange->error);
    if (code == 0)
        members_note_server_keys(api->members, heartbeat->server.id, keys);
    return code;
}

static int handle_damage(struct http_exchange *exchange, const void *request, void *reply)
{
    (void)reply;
    const struct api *api = exchange->context;
    struct cluster *cluster = api->cluster;
    const struct warrant *warrant = warrant_of(exchange->principal, exchange->arena);
    if (warrant_confines(warrant)) {
        struct txn *txn;
        int code = store_begin_read(cluster->store, &txn, exchange->error);
        if (code < 0)
            return code;
        bool concerned = reach_chunk(txn, warrant, ((const struct damage_report *)request)->chunk);
        code = store_end(txn, exchange->error);
        if (code < 0 || !concerned)
            return code;
    }
    cluster_lock(cluster);
    reports_take_complaint(cluster->census, request);
    cluster_unlock(cluster);
    return 0;
}

static int handle_metalog_poll(struct http_exchange *exchange, const void *request, void *reply)
{
    const struct api *api = exchange->context;
    metalog_answer(api->metalog, request, exchange->arena, reply);
    return 0;
}

static int decline_metalog_offer(struct http_exchange *exchange, const void *request, void *reply)
{
    (void)exchange;
    (void)request;
    (void)reply;
    return 0;
}

void heartbeats_add_routes(struct api *api, struct http_server *server)
{
    http_server_add(server, route_heartbeat(), handle_heartbeat, api);
    http_server_add(server, route_damage(), handle_damage, api);
    http_server_add(server, route_metalog_poll(), handle_metalog_poll, api);
    http_server_add(server, route_metalog_offer(), decline_metalog_offer, api);
}
