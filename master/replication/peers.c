#include "master/replication/peers.h"

#include <string.h>

enum {
    PROBE_MS = 1000
};

/* Fills in the rest of a row that has its address. */
static void probe(struct http_client *http, uint64_t cluster, struct arena *arena,
                  struct master_status *row)
{
    struct master_status answer;
    struct error error;
    int code =
        http_client_call(http, &(struct http_peer){row->address, PROBE_MS}, route_master_role(),
                         &(struct nothing){0}, arena, &answer, NULL, &error);
    if (code == 0 && cluster != 0 && answer.cluster != 0 && answer.cluster != cluster)
        code = error_set(&error, -E_WRONG_CLUSTER, "a master of another cluster answers there");
    if (code < 0)
        answer = (struct master_status){
            .role = "down", .problem = arena_text(arena, error.message), .id = row->id};
    answer.address = row->address;
    *row = answer;
}

static bool has_role(const struct master_status *row, const char *role)
{
    return strcmp(row->role, role) == 0;
}

int peers_survey(struct peers *peers, struct arena *arena, struct master_list *list,
                 struct error *error)
{
    int code = shared_log_members(peers->etcd, arena, list, error);
    const struct log_leader *own = leadership_claim(peers->leadership);
    for (size_t i = 0; code == 0 && i < list->masters_count; i++) {
        struct master_status *row = &list->masters[i];
        if (strcmp(row->address, own->address) != 0) {
            probe(peers->http, peers->cluster, arena, row);
            continue;
        }
        *row = (struct master_status){.address = row->address,
                                      .role = "leader",
                                      .position = leadership_head(peers->leadership).position,
                                      .problem = "",
                                      .cluster = peers->cluster,
                                      .id = row->id,
                                      .term = own->term};
    }
    return code;
}

void peers_add_status(struct peers *peers, struct arena *arena, struct cluster_status *status)
{
    struct master_list list;
    struct error error;
    if (peers_survey(peers, arena, &list, &error) < 0) {
        *ARENA_PUSH(arena, status->problems) =
            arena_printf(arena, "the masters cannot be listed: %s", error.message);
        list.masters_count = 0;
    }
    status->masters = list.masters;
    status->masters_count = list.masters_count;
    for (size_t i = 0; i < list.masters_count; i++) {
        const struct master_status *row = &list.masters[i];
        if (has_role(row, "down"))
            *ARENA_PUSH(arena, status->problems) = arena_printf(
                arena, "master %s is down (%s); if it is gone for good, run `gfsfs forget` on it",
                row->address, row->problem);
        else if (*row->problem)
            *ARENA_PUSH(arena, status->problems) = arena_printf(
                arena, "master %s could not take over: %s", row->address, row->problem);
    }
    for (size_t i = 0; i < etcd_member_count(peers->etcd); i++)
        if (etcd_check_member(peers->etcd, i, &error) < 0)
            *ARENA_PUSH(arena, status->problems) = arena_text(arena, error.message);
    status->healthy = status->problems_count == 0;
}

static int survey_for(struct http_exchange *exchange, struct master_list *list)
{
    *list = (struct master_list){0};
    if (exchange->context &&
        peers_survey(exchange->context, exchange->arena, list, exchange->error) < 0)
        return -E_BUSY;
    return 0;
}

static int handle_list(struct http_exchange *exchange, const void *request, void *reply)
{
    (void)request;
    return survey_for(exchange, reply);
}

static int find(const struct master_list *list, const char *address, struct master_status *found,
                struct error *error)
{
    for (size_t i = 0; i < list->masters_count; i++) {
        if (strcmp(list->masters[i].address, address) == 0) {
            *found = list->masters[i];
            return 0;
        }
    }
    error_set(error, 0, "there is no master %s; `gfsfs status` lists them", address);
    return -ENOENT;
}

static bool is_ready(const struct master_status *row)
{
    return has_role(row, "standby") && !*row->problem;
}

/* The standby that is furthest on. */
static int choose_successor(const struct master_list *list, struct master_status *chosen,
                            struct error *error)
{
    const struct master_status *best = NULL;
    for (size_t i = 0; i < list->masters_count; i++)
        if (is_ready(&list->masters[i]) && (!best || list->masters[i].position > best->position))
            best = &list->masters[i];
    if (!best) {
        error_set(error, 0, "no standby is ready to take over; see `gfsfs status`");
        return -EHOSTDOWN;
    }
    *chosen = *best;
    return 0;
}

/* The request that ends the term is refused as any other then is, and its repeat finds the next. */
static int handle_handover(struct http_exchange *exchange, const void *request_in, void *reply_out)
{
    struct peers *peers = exchange->context;
    const struct master_request *request = request_in;
    struct master_status *reply = reply_out;
    struct error *error = exchange->error;
    if (!peers)
        return error_set(error, -EOPNOTSUPP, "the cluster has a single master, without --etcd");
    struct master_list list;
    int code = survey_for(exchange, &list);
    if (code < 0)
        return code;
    const struct log_leader *own = leadership_claim(peers->leadership);
    if (request->term != own->term || strcmp(request->master, own->address) == 0)
        return find(&list, own->address, reply, error);

    code = *request->master ? find(&list, request->master, reply, error)
                            : choose_successor(&list, reply, error);
    if (code == 0 && !is_ready(reply))
        code = error_set(error, -EHOSTDOWN, "master %s cannot take over: %s", reply->address,
                         reply->problem);
    if (code == 0)
        leadership_end(peers->leadership,
                       arena_printf(exchange->arena, "it hands over to %s", reply->address),
                       reply->address);
    return code;
}

static int handle_forget(struct http_exchange *exchange, const void *request_in, void *reply_out)
{
    struct peers *peers = exchange->context;
    const struct master_request *request = request_in;
    struct master_status *reply = reply_out;
    struct master_list list;
    int code = survey_for(exchange, &list);
    if (code == 0)
        code = find(&list, request->master, reply, exchange->error);
    if (code < 0)
        return code;
    if (!has_role(reply, "down"))
        return error_set(exchange->error, -EBUSY, "master %s is running; stop it first",
                         reply->address);
    return shared_log_set_member(peers->etcd, reply->address, 0, exchange->error);
}

void peers_add_routes(struct peers *peers, struct http_server *server)
{
    http_server_add(server, route_master_list(), handle_list, peers);
    http_server_add(server, route_handover(), handle_handover, peers);
    http_server_add(server, route_master_forget(), handle_forget, peers);
}

int peers_enrol(struct etcd *etcd, struct http_client *http, const char *address, uint64_t id,
                struct error *error)
{
    SCOPED_ARENA(arena);
    struct master_list list;
    int code = shared_log_members(etcd, &arena, &list, error);
    for (size_t i = 0; code == 0 && i < list.masters_count; i++) {
        struct master_status *row = &list.masters[i];
        if (row->id != id || strcmp(row->address, address) == 0)
            continue;
        /* If it answers, this folder is a copy of that master's, which does no harm. */
        probe(http, 0, &arena, row);
        if (has_role(row, "down"))
            code = shared_log_set_member(etcd, row->address, 0, error);
    }
    return code < 0 ? code : shared_log_set_member(etcd, address, id, error);
}
