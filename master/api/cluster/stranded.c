#include "master/api/cluster/stranded.h"

#include "common/env/clock.h"
#include "master/chunks/census/servers.h"
#include "master/chunks/cluster/cluster_state.h"
#include "master/leases/sessions.h"
#include "master/log/etcd/peers.h"

enum {
    /* A caller speaks once for each try at the leader, and a silent leader makes those long. */
    COUNTS_MS = 30000,
    LOOK_MS = 5000,
    ASK_MS = 1000,
    /* A tenant can make callers up, so a master gives way to tenants only once in so long. */
    DEAF_MS = 3600 * 1000,
    TIME_BITS = 44, /* a slot has until when it counts, and above that a hash of the leader */
};

static uint64_t mark_of(const char *leader)
{
    return (uint64_t)g_str_hash(leader) << TIME_BITS;
}

static uint32_t count(_Atomic uint64_t *slots, const char *leader)
{
    uint64_t now = mark_of(leader) | clock_ms();
    uint32_t found = 0;
    for (size_t i = 0; i < STRANDED_SLOTS; i++) {
        uint64_t slot = slots[i];
        found += slot > now && slot >> TIME_BITS == now >> TIME_BITS;
    }
    return found;
}

static int handle_stranded(struct http_exchange *exchange, const void *request_in, void *reply)
{
    struct stranded *stranded = exchange->context;
    const struct stranded_request *request = request_in;
    const struct principal *principal = exchange->principal;
    _Atomic uint64_t *slot = &stranded->tenants[request->caller % STRANDED_SLOTS];
    if (principal->role == ROLE_SERVER)
        slot = &stranded->chunkservers[request->caller % STRANDED_SLOTS];
    else if (principal->role != ROLE_READ && principal_is_unconfined(principal))
        slot = &stranded->mounts[request->caller % STRANDED_SLOTS];
    if (request->caller != 0)
        *slot = mark_of(request->leader) | (clock_ms() + COUNTS_MS);
    if (principal_is_unconfined(principal))
        *(struct stranded_counts *)reply = (struct stranded_counts){
            count(stranded->chunkservers, request->leader),
            count(stranded->mounts, request->leader), count(stranded->tenants, request->leader)};
    return 0;
}

void stranded_add_route(struct stranded *stranded, struct http_server *server)
{
    http_server_add(server, route_stranded(), handle_stranded, stranded);
}

/* "chunkservers" or "mounts", if more than half of those are stranded; else NULL. */
static const char *find_majority(struct stranded *stranded, const struct api *api,
                                 const struct stranded_counts *counts)
{
    size_t servers = 0;
    cluster_lock(api->cluster);
    for (size_t i = 0; i < api->cluster->census->servers->len; i++)
        servers += server_at(api->cluster->census, i)->state != SERVER_FORGOTTEN;
    cluster_unlock(api->cluster);
    if (counts->chunkservers > servers / 2)
        return "chunkservers";
    uint64_t half = sessions_count(api->sessions).sessions / 2;
    if (counts->mounts > half)
        return "mounts";
    if (counts->mounts + counts->tenants <= half || clock_ms() < stranded->deaf_until_ms)
        return NULL;
    stranded->deaf_until_ms = clock_ms() + DEAF_MS;
    return "mounts";
}

static void look(struct stranded *stranded, const struct api *api)
{
    SCOPED_ARENA(arena);
    struct peers *peers = api->peers;
    const struct stranded_request request = {.leader =
                                                 leadership_claim(peers->leadership)->address};
    struct master_list list;
    if (peers_survey(peers, &arena, &list, &(struct error){0}) < 0)
        return;
    for (size_t i = 0; i < list.masters_count; i++) {
        const char *heir = list.masters[i].address, *who;
        struct stranded_counts counts;
        if (peers_is_ready(&list.masters[i]) &&
            http_client_call(peers->http, &(struct http_peer){heir, ASK_MS}, route_stranded(),
                             &request, &arena, &counts, NULL, NULL) == 0 &&
            counts.chunkservers + counts.mounts + counts.tenants > 0 &&
            (who = find_majority(stranded, api, &counts))) {
            leadership_end(
                peers->leadership,
                arena_printf(&arena, "most %s cannot reach it, so it hands over to %s", who, heir),
                heir);
            return;
        }
    }
}

void stranded_watch(struct stranded *stranded, const struct api *api)
{
    while (leadership_rest(api->peers->leadership, LOOK_MS))
        look(stranded, api);
}
