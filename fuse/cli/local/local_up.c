/* gfsfs local up: starts whichever servers of a local cluster are not running. */
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "common/base/address.h"
#include "common/base/units.h"
#include "common/env/clock.h"
#include "common/rpc/http_client.h"
#include "common/wire/places.h"
#include "fuse/cli/base/commands.h"
#include "fuse/cli/base/scope.h"
#include "fuse/cli/local/local_cluster.h"
#include "fuse/cli/local/local_credentials.h"
#include "fuse/cli/local/local_etcd.h"

enum {
    USUAL_CHUNKSERVERS = 3,
    PROBE_MS = 1000,
    STOP_MS = 90000,
};

struct up_settings {
    struct cli_settings cli;
    uint64_t chunkservers; /* 0 if not given */
    uint64_t masters;      /* likewise */
    const char *port;
    struct option_texts assignments;
    const char *places;
};

static const struct option_spec options[] = {
    {"chunkservers", OPTION_NUMBER, offsetof(struct up_settings, chunkservers), NULL,
     .help = "how many to run (3 at first)", .min = 1, .max = LOCAL_CHUNKSERVERS_MAX},
    {"masters", OPTION_NUMBER, offsetof(struct up_settings, masters), NULL,
     .help = "how many to run (1 at first); several come with three members of etcd", .min = 1,
     .max = LOCAL_MASTERS_MAX},
    {"port", OPTION_TEXT, offsetof(struct up_settings, port), NULL,
     .help = "the master's port (7700 at first), and others count on; 0 picks free ones",
     .value = "PORT"},
    {"set", OPTION_TEXTS, offsetof(struct up_settings, assignments), NULL,
     .help = "an option of gfsfs-master or gfsfs-chunkd; may be repeated; KEY= forgets one",
     .value = "KEY=VALUE"},
    {"labels", OPTION_TEXT, offsetof(struct up_settings, places), NULL,
     .help = "for the chunkservers in turn, as in ssd,hdd or ssd@east,@west; `any` forgets them",
     .value = "PLACE,..."},
    CLI_TIMEOUT_OPTION(struct up_settings, "60s"),
};

static const struct option_table table = {
    .program = "gfsfs local up",
    .usage = "DIR [--chunkservers N] [--masters N] [--port PORT] [--labels PLACE,...] [--set "
             "KEY=VALUE]...",
    .summary =
        "Runs a cluster on loopback, with its data in DIR. Starts whichever servers are not "
        "running, waits\nuntil writes are accepted, and prints the masters' HOST:PORT,... The "
        "flags are remembered.\nDIR/credentials is the admin's credentials file.",
    .example = "gfsfs local up ~/cluster --chunkservers 4 --set repair_delay=10s",
    .options = options,
    .option_count = G_N_ELEMENTS(options),
};

struct start_up {
    struct local_cluster *cluster;
    struct cli *cli;
    struct http_client *http;
    struct option_texts master_flags, chunkserver_flags;
    struct place_names places;
    bool admitted; /* the masters accept the servers' credentials */
};

static bool any_is_running(const struct local_cluster *cluster)
{
    for (size_t i = 0; i < cluster->chunkserver_count; i++)
        if (local_server_is_running(&cluster->chunkservers[i]))
            return true;
    for (size_t i = 0; i < cluster->master_count; i++)
        if (local_server_is_running(&cluster->masters[i]))
            return true;
    return false;
}

static int choose_port(struct local_cluster *cluster, uint16_t port)
{
    uint16_t current = local_cluster_port(cluster, cluster->masters->name);
    if (port != 0 && current != 0 && port != current && any_is_running(cluster))
        return error_set(&cluster->cli->error, -EBUSY,
                         "the cluster is running on port %u; run `gfsfs local down %s` first",
                         current, cluster->dir);
    local_cluster_choose_port(cluster, port);
    return 0;
}

/* 1 if they have changed. */
static int take_places(struct start_up *up, const char *given)
{
    GKeyFile *memory = up->cluster->memory;
    g_autofree char *old = g_key_file_get_string(memory, "cluster", "labels", NULL);
    if (places_parse(given ? given : old, &up->cli->arena, &up->places, &up->cli->error) < 0)
        return error_wrap(&up->cli->error, -EINVAL, "--labels");
    if (given)
        g_key_file_set_string(memory, "cluster", "labels", given);
    return given && g_strcmp0(old, given) != 0;
}

/* Remembers nothing unless all is well. -EINVAL is wrong usage. */
static int take_flags(struct start_up *up, const struct up_settings *settings, uint64_t port)
{
    struct local_cluster *cluster = up->cluster;
    size_t count = settings->chunkservers ? settings->chunkservers : cluster->chunkserver_count;
    int code = local_cluster_resize(cluster, count ? count : USUAL_CHUNKSERVERS);
    if (code == 0 && settings->masters)
        code = local_cluster_set_masters(cluster, settings->masters);
    if (code == 0 && settings->port)
        code = choose_port(cluster, (uint16_t)port);
    if (code == 0 && local_cluster_asked_port(cluster) + cluster->master_count > UINT16_MAX + 1)
        code = error_set(&up->cli->error, -EINVAL, "--port leaves no room for the other masters");
    if (code == 0 && cluster->master_count > 1)
        code = local_etcd_prepare(cluster);
    if (code == 0)
        code = take_places(up, settings->places);
    bool changed = code > 0;
    for (size_t i = 0; code >= 0 && i < settings->assignments.items_count; i++) {
        code = local_cluster_set(cluster, settings->assignments.items[i]);
        changed |= code > 0;
    }
    if (code >= 0)
        code = local_cluster_flags(cluster, &up->master_flags, &up->chunkserver_flags);
    if (code == 0 && changed && any_is_running(cluster))
        cli_say(table.program,
                "servers that are running keep their old settings until `gfsfs local down %s`",
                cluster->dir);
    return code < 0 ? code : local_cluster_save(cluster);
}

static void add_place(struct start_up *up, const struct local_server *server,
                      struct option_texts *flags)
{
    struct arena *arena = &up->cli->arena;
    if (up->places.count == 0)
        return;
    const struct place_name *place =
        &up->places.items[(size_t)(server - up->cluster->chunkservers) % up->places.count];
    if (*place->label)
        *ARENA_PUSH(arena, flags->items) = arena_printf(arena, "--label=%s", place->label);
    if (*place->zone)
        *ARENA_PUSH(arena, flags->items) = arena_printf(arena, "--zone=%s", place->zone);
}

static int start_server(struct start_up *up, struct local_server *server, uint16_t port)
{
    struct arena *arena = &up->cli->arena;
    bool is_master = strcmp(server->program, LOCAL_MASTER_PROGRAM) == 0;
    const struct option_texts *settings = is_master ? &up->master_flags : &up->chunkserver_flags;
    struct option_texts flags = {0};
    *ARENA_PUSH(arena, flags.items) = arena_printf(arena, "--listen=" LOCAL_HOST ":%u", port);
    if (!is_master) {
        *ARENA_PUSH(arena, flags.items) = arena_printf(arena, "--host=%s", server->name);
        *ARENA_PUSH(arena, flags.items) =
            arena_printf(arena, "--master=%s", local_cluster_address(up->cluster));
        add_place(up, server, &flags);
    } else if (up->cluster->master_count > 1) {
        *ARENA_PUSH(arena, flags.items) =
            arena_printf(arena, "--etcd=%s", local_etcd_urls(up->cluster));
    }
    const char *credentials = local_credentials_flag(up->cluster);
    if (credentials)
        *ARENA_PUSH(arena, flags.items) = credentials;
    for (size_t i = 0; i < settings->items_count; i++)
        *ARENA_PUSH(arena, flags.items) = settings->items[i];
    return local_server_start(server, &flags, &up->cli->error);
}

/* Mounts and running chunkservers know the master by its port, so that moves only as a last resort.
 */
static int start_master(struct start_up *up, size_t index)
{
    struct local_cluster *cluster = up->cluster;
    uint16_t asked = local_cluster_asked_port(cluster);
    struct local_server *master = &cluster->masters[index];
    uint16_t port = asked ? (uint16_t)(asked + index) : local_cluster_port(cluster, master->name);
    if (port != 0 && local_port_is_taken(port)) {
        if (asked != 0 || any_is_running(cluster))
            return error_set(&up->cli->error, -EADDRINUSE,
                             "port %u is in use; stop what listens there, or choose another with "
                             "--port (0 picks a free one)",
                             port);
        cli_say(table.program, "port %u is in use now, so the master moves to another", port);
        port = 0;
    }
    return start_server(up, master, port);
}

static int start_chunkserver(struct start_up *up, struct local_server *server)
{
    uint16_t port = local_cluster_port(up->cluster, server->name);
    return start_server(up, server, port != 0 && !local_port_is_taken(port) ? port : 0);
}

static int call(struct start_up *up, const char *address, const struct route *route,
                struct arena *arena, void *reply)
{
    struct http_peer peer = {.address = address, .stall_ms = PROBE_MS};
    return http_client_call(up->http, &peer, route, &(struct nothing){0}, arena, reply, NULL,
                            &up->cli->error);
}

static int discard(void *context, const uint8_t *data, size_t length, struct error *error)
{
    (void)context, (void)data, (void)length, (void)error;
    return 0;
}

static bool is_silent(struct start_up *up, const char *address)
{
    const struct http_request request = {.method = "GET", .target = "/healthz", .consume = discard};
    return http_client_request(up->http,
                               &(struct http_peer){.address = address, .stall_ms = PROBE_MS},
                               &request, NULL, &up->cli->error) == -E_UNREACHABLE;
}

/* Here and below, -EAGAIN means not yet, and the message says what is missing. */
static int check_server(struct start_up *up, struct local_server *server)
{
    struct error *error = &up->cli->error;
    if (!local_server_is_running(server))
        return server->started ? local_server_failure(server, error)
                               : error_set(error, -EAGAIN, "%s has just exited", server->name);
    const char *text = local_server_address(server);
    struct address address;
    if (!text || address_parse(text, ADDRESS_PORT_REQUIRED, &address, NULL) < 0)
        return error_set(error, -EAGAIN, "%s is not listening; see %s/log", server->name,
                         server->folder);
    if (address.port != local_cluster_port(up->cluster, server->name)) {
        local_cluster_set_port(up->cluster, server->name, address.port);
        int code = local_cluster_save(up->cluster);
        if (code < 0)
            return code;
    }
    /* It may be paused, or killed and not yet gone. */
    if (!server->started && is_silent(up, text))
        return error_wrap(error, -EAGAIN, "%s is running but does not answer", server->name);
    return 0;
}

static bool has_joined(const struct cluster_status *status, const char *address)
{
    for (size_t i = 0; i < status->servers_count; i++) {
        const struct server_status *row = &status->servers[i];
        if (g_strcmp0(row->server.address, address) == 0 && strcmp(row->state, "live") == 0)
            return true;
    }
    return false;
}

/* Whether the master has found its cluster, and has all changes. */
static int check_role(struct start_up *up, const struct local_server *master, bool *leads)
{
    SCOPED_ARENA(arena);
    struct master_status status;
    const char *address = local_server_address(master);
    int code = local_credentials_admin(up->cluster, up->http);
    if (code < 0)
        return code;
    code = address ? call(up, address, route_master_role(), &arena, &status) : -EAGAIN;
    if (code == -E_BAD_TOKEN || code == -E_WRONG_CLUSTER)
        return cli_advise(
            &up->cli->error, code,
            "put an admin's credentials in %s/credentials: see `gfsfs-master --rescue`",
            up->cluster->dir);
    if (code < 0)
        return error_wrap(&up->cli->error, -EAGAIN, "%s does not answer", master->name);
    *leads = strcmp(status.role, "leader") == 0;
    return *status.problem ? error_set(&up->cli->error, -EAGAIN, "%s is not ready: %s",
                                       master->name, status.problem)
                           : 0;
}

static int find_leader(struct start_up *up, const char **address)
{
    for (size_t i = 0; i < up->cluster->master_count; i++) {
        bool leads = false;
        int code = check_role(up, &up->cluster->masters[i], &leads);
        if (code < 0)
            return code;
        if (leads)
            *address = local_server_address(&up->cluster->masters[i]);
    }
    return *address ? 0 : error_set(&up->cli->error, -EAGAIN, "no master leads");
}

static int check_status(struct start_up *up)
{
    struct local_cluster *cluster = up->cluster;
    struct error *error = &up->cli->error;
    SCOPED_ARENA(arena);
    struct cluster_status status;
    const char *leader = NULL;
    if (find_leader(up, &leader) < 0 || call(up, leader, route_status(), &arena, &status) < 0)
        return -EAGAIN;
    for (size_t i = 0; i < cluster->chunkserver_count; i++) {
        const struct local_server *server = &cluster->chunkservers[i];
        if (!has_joined(&status, local_server_address(server)))
            return error_set(error, -EAGAIN, "%s has not joined the master; see %s/log",
                             server->name, server->folder);
    }
    if (status.writable)
        return 0;
    error_set(error, 0, "it does not accept writes");
    for (size_t i = 0; i < status.problems_count; i++)
        cli_advise(error, 0, "%s", status.problems[i]);
    return -EAGAIN;
}

/* Once the first master is ready. */
static int admit_servers(struct start_up *up)
{
    if (up->admitted)
        return 0;
    int code = check_role(up, up->cluster->masters, &(bool){false});
    if (code == 0)
        code = local_credentials_servers(up->cluster, up->http);
    up->admitted = code == 0;
    return code;
}

static bool needs_start(const struct local_server *server)
{
    return !server->started && !local_server_is_running(server);
}

/* A new master that came first to an empty etcd would found a new cluster there. */
static int advance_masters(struct start_up *up)
{
    struct local_cluster *cluster = up->cluster;
    int code = cluster->master_count > 1 ? local_etcd_advance(cluster) : 0;
    for (size_t i = 0; code == 0 && i < cluster->master_count; i++) {
        struct local_server *master = &cluster->masters[i];
        const char *data = arena_printf(&up->cli->arena, "%s/data/identity", master->folder);
        if (i > 0 && needs_start(master) && access(data, F_OK) != 0)
            code = admit_servers(up);
        if (code == 0 && needs_start(master))
            code = start_master(up, i);
        if (code == 0)
            code = check_server(up, master);
    }
    return code;
}

static int advance(struct start_up *up)
{
    struct local_cluster *cluster = up->cluster;
    int code = advance_masters(up);
    if (code == 0)
        code = admit_servers(up);
    for (size_t i = 0; code == 0 && i < cluster->chunkserver_count; i++)
        if (needs_start(&cluster->chunkservers[i]))
            code = start_chunkserver(up, &cluster->chunkservers[i]);
    for (size_t i = 0; code == 0 && i < cluster->chunkserver_count; i++)
        code = check_server(up, &cluster->chunkservers[i]);
    return code == 0 ? check_status(up) : code;
}

static int bring_up(struct start_up *up, uint64_t timeout_ms)
{
    struct caller caller = {.deadline_ms = timeout_ms ? clock_ms() + timeout_ms : 0};
    struct backoff backoff = {0};
    int code;
    while ((code = advance(up)) == -EAGAIN)
        if (backoff_wait(&backoff, 0, &caller) < 0)
            return error_wrap(&up->cli->error, -ETIMEDOUT, "the cluster is not ready after %s",
                              units_duration_text(timeout_ms).text);
    return code;
}

/* Every mount stops before network.target does. */
static void outlast_mounts(struct cli *cli, const char *dir)
{
    struct scope scope = {.kind = "local",
                          .description = arena_printf(&cli->arena, "gfsfs cluster in %s", dir),
                          .stop_ms = STOP_MS,
                          .after = (const char *[]){"local-fs.target", NULL},
                          .before = (const char *[]){"network.target", NULL}};
    struct error error;
    if (scope_enter(&scope, &error) < 0)
        cli_say(table.program, "unmount this cluster before a shutdown: %s", error.message);
}

int command_local_up(int argc, char **argv)
{
    SCOPED_CLI(cli, &table);
    struct up_settings settings;
    if (!cli_parse(&cli, argc, argv, &settings, "DIR"))
        return cli.status;
    uint64_t port = 0;
    if (settings.port && (units_parse_number(settings.port, &port, NULL) < 0 || port > UINT16_MAX))
        return cli_refuse(&cli, "--port: \"%s\" is not a port, from 0 to 65535", settings.port);

    SCOPED_LOCAL_CLUSTER(cluster);
    struct start_up up = {.cluster = &cluster, .cli = &cli};
    int code =
        local_cluster_open(&cluster, &cli, cli.operands.items[0], true, settings.cli.timeout_ms);
    if (code == 0)
        code = take_flags(&up, &settings, port);
    if (code < 0)
        return code == -EINVAL ? cli_refuse(&cli, "%s", cli.error.message) : cli_fail(&cli);

    outlast_mounts(&cli, cluster.dir);
    up.http = http_client_new();
    code = bring_up(&up, settings.cli.timeout_ms);
    http_client_free(up.http);
    if (code == 0) {
        puts(local_cluster_address(&cluster));
        return EXIT_DONE;
    }
    cli_fail(&cli);
    if (any_is_running(&cluster) || local_server_is_running(cluster.etcd))
        cli_say(table.program, "some servers are running; `gfsfs local down %s` stops them",
                cluster.dir);
    return EXIT_FAILED;
}
