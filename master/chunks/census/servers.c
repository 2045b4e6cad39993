#include "master/chunks/census/servers.h"

#include <math.h>

#include "common/base/log.h"
#include "common/base/order.h"
#include "master/chunks/census/chains.h"
#include "master/chunks/census/chunk_table.h"
#include "master/chunks/census/jobs.h"
#include "master/chunks/census/space.h"
#include "master/chunks/census/standing.h"
#include "master/chunks/census/zones.h"

struct server *server_find(const struct census *census, uint64_t id)
{
    return g_hash_table_lookup(census->servers_by_id, &id);
}

struct server *server_put(struct census *census, const struct server_info *info)
{
    struct server *server = server_find(census, info->id);
    if (!server) {
        if (census->servers->len == SERVERS_MAX)
            return NULL;
        server = g_new0(struct server, 1);
        server->info.id = info->id;
        server->index = (uint16_t)census->servers->len;
        server->state = SERVER_FORGOTTEN;
        g_ptr_array_add(census->servers, server);
        g_hash_table_add(census->servers_by_id, server);
    }
    if (server->state == SERVER_FORGOTTEN) {
        server->state = SERVER_AWAITED;
        server->heard_at = census->now;
        census->unreported++;
        census->unknown++;
        census->away++;
    }

    struct arena old = server->info_arena;
    struct arena *arena = &server->info_arena;
    *arena = (struct arena){0};
    bool has_host = info->host && *info->host;
    server->info = (struct server_info){
        .id = info->id,
        .address = arena_text(arena, info->address),
        .host = arena_text(arena, has_host ? info->host : info->address),
        .rack = arena_text(arena, info->rack ? info->rack : ""),
        .zone = arena_text(arena, info->zone ? info->zone : ""),
        .suspect = server->state != SERVER_LIVE,
    };
    arena_free(&old);
    const struct server_info *own = &server->info;
    server->host = census_domain(census, "host", own->host);
    server->zone = census_domain(census, "zone", own->zone);
    server->rack =
        census_domain(census, "rack", arena_printf(arena, "%s\n%s", own->zone, own->rack));
    server->zone_bit = zones_bit_of(census, server->zone);
    census_survey(census, true);
    return server;
}

void server_free(void *pointer)
{
    struct server *server = pointer;
    id_queue_clear(&server->deleted);
    id_queue_clear(&server->orphans);
    arena_free(&server->info_arena);
    arena_free(&server->disks_arena);
    g_free(server);
}

static void forget(struct census *census, struct server *server)
{
    jobs_cancel(census, server, true);
    id_queue_clear(&server->deleted);
    id_queue_clear(&server->orphans);
    server->to_free = server->freeing = 0;
    server->known = server->reported = server->reporting = false;
    server->draining = server->drain_ordered = server->read_only = server->written_off = false;
    server->maintenance_until = 0;
    server->finished_report = ++server->report;
    server->mentioned = 0;
}

void server_set_state(struct census *census, struct server *server, enum server_state state)
{
    if (server->state == state)
        return;
    log_write(state == SERVER_SUSPECT || state == SERVER_DEAD ? LOG_LEVEL_WARNING : LOG_LEVEL_INFO,
              "chunkserver %s is %s", server->info.address,
              server_state_name(&(struct server){.state = state}));
    bool was_live = server->state == SERVER_LIVE;
    server->state = state;
    server->info.suspect = state != SERVER_LIVE;
    census->away += was_live; /* at once; servers_review counts again */
    if (state == SERVER_LIVE) {
        /* After a partition the others are close behind, and their copies need no replacing. */
        if (server->written_off)
            census->gathering_until = census->now + 2 * census->settings.heartbeat_interval_ms;
        server->written_off = false;
        standing_note_return(census, server);
        if (server->reported)
            census->joined_at = census->now;
    } else {
        chunks_break_chains(census, server);
    }
    if (state == SERVER_DEAD)
        jobs_cancel(census, server, false);
    if (state == SERVER_FORGOTTEN)
        forget(census, server);
    if (was_live || state == SERVER_LIVE || state == SERVER_FORGOTTEN)
        census_survey(census, true);
}

void server_set_draining(struct census *census, struct server *server, bool draining)
{
    server->drain_ordered = draining;
    server->draining = draining || server->read_only;
    if (server->draining)
        chunks_break_chains(census, server);
    census_survey(census, true);
}

void server_set_read_only(struct census *census, struct server *server, bool read_only)
{
    if (server->read_only == read_only)
        return;
    server->read_only = read_only;
    server_set_draining(census, server, server->drain_ordered);
}

void server_set_maintenance(struct census *census, struct server *server, uint64_t duration_ms)
{
    server->maintenance_until = duration_ms ? census->now + duration_ms : 0;
}

bool server_takes_copies(const struct server *server)
{
    return server->state == SERVER_LIVE && !server->draining;
}

bool server_is_member(const struct server *server)
{
    return server->state != SERVER_FORGOTTEN && !server->written_off && !server->draining;
}

bool server_has_yet_to_report(const struct server *server)
{
    return !server->known && (server->state == SERVER_LIVE || server->state == SERVER_AWAITED);
}

bool servers_are_reporting(const struct census *census)
{
    for (size_t i = 0; census->unreported > 0 && i < census->servers->len; i++)
        if (server_at(census, i)->state == SERVER_LIVE && !server_at(census, i)->known)
            return true;
    return false;
}

uint64_t server_grace_ms(const struct census *census, const struct server *server)
{
    uint64_t due =
        MAX(server->heard_at + census->settings.repair_delay_ms, server->maintenance_until);
    return MAX(due, census->now) - census->now;
}

const char *server_state_name(const struct server *server)
{
    static const char *const names[] = {"suspect", "live", "suspect", "dead", "forgotten"};
    return names[server->state];
}

/* What others keep on its disks is not space that it has. */
static double space_of(const struct server *server)
{
    return (double)server->stored + (double)server->load.free_bytes;
}

double server_excess(const struct server *server)
{
    return (double)(server->stored - server->outgoing) - server->fill * space_of(server);
}

double server_margin(const struct census *census, const struct server *server)
{
    double share = server->fill * space_of(server);
    return MAX(share * (double)census->settings.rebalance_percent / 100,
               2 * (double)census->settings.chunk_size);
}

static void review_silence(struct census *census, struct server *server)
{
    const struct cluster_settings *settings = &census->settings;
    uint64_t silence = census->now - server->heard_at;
    if (silence >= settings->dead_time_ms)
        server_set_state(census, server, SERVER_DEAD);
    else if (silence >= settings->suspect_time_ms && server->state != SERVER_DEAD)
        server_set_state(census, server, SERVER_SUSPECT);

    bool written_off = (server->state == SERVER_SUSPECT || server->state == SERVER_DEAD) &&
                       silence >= settings->repair_delay_ms &&
                       census->now >= server->maintenance_until;
    if (written_off == server->written_off)
        return;
    if (written_off)
        log_warning("chunkserver %s has stayed away: its copies will be replaced",
                    server->info.address);
    server->written_off = written_off;
    census_survey(census, false);
}

/* Policies fill tiers and zones unevenly on purpose, so each has a fill of its own. */
static void review_fills(struct census *census)
{
    struct sums {
        uint64_t peers; /* first, since it is the key */
        double stored, space;
    };
    g_autoptr(GHashTable) groups =
        g_hash_table_new_full(census_hash_id, g_int64_equal, g_free, NULL);
    for (size_t i = 0; i < census->servers->len; i++) {
        struct server *server = server_at(census, i);
        server->peers = (uint64_t)(census->zones_named ? server->zone : 0) << 32 |
                        (census->labels_named ? server->labels_hash : 0);
        struct sums *sums = g_hash_table_lookup(groups, &server->peers);
        if (!sums) {
            sums = g_memdup2(&(struct sums){.peers = server->peers}, sizeof *sums);
            g_hash_table_add(groups, sums);
        }
        if (server_takes_copies(server)) {
            sums->stored += (double)(server->stored - server->outgoing);
            sums->space += space_of(server);
        }
    }
    for (size_t i = 0; i < census->servers->len; i++) {
        struct server *server = server_at(census, i);
        const struct sums *sums = g_hash_table_lookup(groups, &server->peers);
        server->fill = sums->space > 0 ? sums->stored / sums->space : 0;
    }
}

static void review_balance(struct census *census)
{
    bool unbalanced = false;
    for (size_t i = 0; i < census->servers->len && census->settings.rebalance_percent; i++) {
        const struct server *server = server_at(census, i);
        if (server_takes_copies(server) &&
            fabs(server_excess(server)) > server_margin(census, server))
            unbalanced = true;
    }
    census->unbalanced = unbalanced;
}

static int compare_sizes(const void *a, const void *b)
{
    return ORDER(*(const double *)b, *(const double *)a);
}

/* Cleaning needs room for a few chunks, and that must be a small part of a disk. A small disk among
 * large ones is cleaned onto those, unless they are too few for all the copies. */
static void review_chunk_size(struct census *census)
{
    enum {
        CHUNKS_A_DISK = 128,
        CHUNKS_A_NEEDED_DISK = 64,
        LEAST_BYTES = 1 << 20,
    };
    size_t domains = g_hash_table_size(census->domains) + 1, hosts = 0;
    g_autofree double *largest = g_new0(double, domains); /* the disk of each host */
    double total = 0, count = 0;
    for (size_t i = 0; i < census->servers->len; i++) {
        const struct server *server = server_at(census, i);
        if (!server_takes_copies(server) || server->load.total_bytes == 0)
            continue;
        double disks = (double)MAX(server->disks_count, 1);
        total += (double)server->load.total_bytes;
        count += disks;
        hosts += largest[server->host] == 0;
        largest[server->host] =
            MAX(largest[server->host], (double)server->load.total_bytes / disks);
    }
    qsort(largest, domains, sizeof *largest, compare_sizes);
    double most =
        hosts == 0 ? G_MAXDOUBLE
                   : MIN(total / count / CHUNKS_A_DISK,
                         largest[MIN(hosts, census->settings.copies) - 1] / CHUNKS_A_NEEDED_DISK);
    uint64_t bytes = LEAST_BYTES;
    while (bytes < census->settings.chunk_size && (double)bytes * 2 <= most)
        bytes *= 2;
    census->chunk_bytes = MIN(bytes, census->settings.chunk_size);
}

void servers_review(struct census *census)
{
    g_autofree bool *seen = g_new0(bool, g_hash_table_size(census->domains) + 1);
    uint32_t unknown_before = census->unknown;
    census->unreported = census->unknown = census->loading;
    census->away = census->racks = census->zones = 0;
    census->most_free = census->most_traffic = 0;
    census->member_hosts = space_count_hosts(census, NULL);
    census->hosts = 0;

    for (size_t i = 0; i < census->servers->len; i++) {
        struct server *server = server_at(census, i);
        if (server->state == SERVER_FORGOTTEN)
            continue;
        review_silence(census, server);
        census->unreported += !server->known;
        census->unknown += !server->known && !server->written_off;
        census->away += server->state != SERVER_LIVE && !server->written_off;
        if (!server_takes_copies(server))
            continue;
        census->racks += !seen[server->rack];
        census->zones += !seen[server->zone];
        census->hosts += !seen[server->host];
        seen[server->host] = seen[server->rack] = seen[server->zone] = true;
        census->most_free = MAX(census->most_free, server->load.free_bytes);
        census->most_traffic = MAX(census->most_traffic, server->load.network_rate);
    }
    zones_review(census);
    places_review(census);
    review_fills(census);
    review_balance(census);
    review_chunk_size(census);
    standing_review(census);
    chains_review(census);

    bool gathered = census->gathering_until && census->now >= census->gathering_until;
    if (gathered)
        census->gathering_until = 0;
    if (gathered || census->unknown < unknown_before)
        census_survey(census, false);
}
