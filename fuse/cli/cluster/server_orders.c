/* gfsfs drain, maintenance and forget: orders about one chunkserver. */
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "common/base/units.h"
#include "fuse/cli/base/commands.h"
#include "fuse/cli/base/target.h"

#define SERVER_HELP " SERVER is an address as `gfsfs status` shows it, an id or a host."

struct order_settings {
    struct cli_settings cli;
    bool cancel;
    bool wait;
    bool force;
    uint64_t duration_ms;
};

static const struct option_spec drain_options[] = {
    {"wait", OPTION_BOOL, offsetof(struct order_settings, wait), "false",
     .help = "return only once the server is empty"},
    {"force", OPTION_BOOL, offsetof(struct order_settings, force), "false",
     .help = "go ahead though a policy needs its label or zone"},
    {"cancel", OPTION_BOOL, offsetof(struct order_settings, cancel), "false",
     .help = "let the server take copies again"},
    CLI_JSON_OPTION(struct order_settings),
    CLI_CALL_OPTIONS(struct order_settings, "10s"),
};

static const struct option_table drain_table = {
    .program = "gfsfs drain",
    .usage = "TARGET SERVER [--wait | --cancel] [--force]",
    .summary = "Moves all copies off a chunkserver, and gives it no new ones." SERVER_HELP,
    .example = "gfsfs drain /mnt/gfsfs 10.0.0.7:7701 --wait",
    .options = drain_options,
    .option_count = G_N_ELEMENTS(drain_options),
};

static const struct option_spec maintenance_options[] = {
    {"for", OPTION_DURATION, offsetof(struct order_settings, duration_ms), "1h",
     .help = "how long"},
    {"cancel", OPTION_BOOL, offsetof(struct order_settings, cancel), "false",
     .help = "end the maintenance now"},
    CLI_JSON_OPTION(struct order_settings),
    CLI_CALL_OPTIONS(struct order_settings, "10s"),
};

static const struct option_table maintenance_table = {
    .program = "gfsfs maintenance",
    .usage = "TARGET SERVER [--for TIME | --cancel]",
    .summary = "Lets a chunkserver be away without its copies being replaced." SERVER_HELP,
    .example = "gfsfs maintenance /mnt/gfsfs 10.0.0.7:7701 --for 4h",
    .options = maintenance_options,
    .option_count = G_N_ELEMENTS(maintenance_options),
};

static const struct option_spec forget_options[] = {
    CLI_JSON_OPTION(struct order_settings),
    CLI_CALL_OPTIONS(struct order_settings, "10s"),
};

static const struct option_table forget_table = {
    .program = "gfsfs forget",
    .usage = "TARGET SERVER",
    .summary = "Removes a chunkserver that is down for good, and replaces its copies at once. It "
               "deletes nothing: a server that does come back joins again." SERVER_HELP
               " It may also be the address of a master that is down.",
    .example = "gfsfs forget /mnt/gfsfs 10.0.0.7:7701",
    .options = forget_options,
    .option_count = G_N_ELEMENTS(forget_options),
};

/* 1 once it is empty, 0 until then. */
static int poll_drain(struct target *target, struct server_status *server)
{
    struct cli *cli = target->cli;
    SCOPED_CLI(brief, cli->table); /* a drain may take days, so the replies must not pile up */
    struct target polled = *target;
    polled.cli = &brief;
    struct cluster_status status;
    int code = target_call(&polled, route_status(), &(struct nothing){0}, &status);
    if (code < 0) {
        cli->error = brief.error;
        return code;
    }
    for (size_t i = 0; i < status.servers_count; i++) {
        const struct server_status *row = &status.servers[i];
        if (row->server.id != server->server.id || !row->draining)
            continue;
        if (strcmp(row->state, "dead") == 0)
            return error_set(&cli->error, -EHOSTDOWN,
                             "%s is down; `gfsfs status` shows whether its copies are replaced",
                             server->server.address);
        if (*row->drain_obstacle)
            return error_set(&cli->error, -ENOSPC,
                             "%s cannot be emptied: %s. The drain then goes on by itself",
                             server->server.address, row->drain_obstacle);
        if (!row->reported || row->copies > 0 || row->jobs > 0)
            return 0;
        schema_copy(server_status_schema(), row, &cli->arena, server);
        return 1;
    }
    return error_set(&cli->error, -ECANCELED, "%s is not being drained any more",
                     server->server.address);
}

static int await_drain(struct target *target, struct server_status *server)
{
    struct backoff backoff = {0};
    int code = 0;
    while ((code = poll_drain(target, server)) == 0)
        backoff_wait(&backoff, 0, NULL);
    return MIN(code, 0);
}

static void print_outcome(struct cli *cli, const struct route *route,
                          const struct order_settings *settings, const struct server_status *server)
{
    const char *address = cli_printable(cli, server->server.address);
    if (route == route_forget())
        printf("%s is forgotten.\n", address);
    else if (route == route_maintenance() && server->maintenance_ms > 0)
        printf("%s is in maintenance for %s.\n", address,
               units_duration_text(settings->duration_ms).text);
    else if (route == route_maintenance())
        printf("%s is not in maintenance.\n", address);
    else if (!server->draining)
        printf("%s takes copies again.\n", address);
    else if (server->copies > 0 || !server->reported)
        printf("%s is draining; copies left: %" PRIu64 " (%s).\n", address, server->copies,
               units_size_rounded(server->stored_bytes).text);
    else
        printf("%s is empty. Stop it, then run `gfsfs forget` on it.\n", address);
}

/* For an address that is no chunkserver's. Returns the exit status. */
static int forget_master(struct target *target, const char *address, bool json)
{
    struct cli *cli = target->cli;
    const struct error no_chunkserver = cli->error;
    struct master_status master;
    int code = target_call(target, route_master_forget(),
                           &(struct master_request){.master = address}, &master);
    if (code == -ENOENT)
        cli->error = no_chunkserver;
    if (code < 0)
        return cli_fail(cli);
    if (json)
        cli_print_json(master_status_schema(), &master);
    else
        printf("%s is forgotten.\n", cli_printable(cli, master.address));
    return EXIT_DONE;
}

static int give_order(const struct option_table *table, const struct route *route, int argc,
                      char **argv)
{
    SCOPED_CLI(cli, table);
    struct order_settings settings = {0};
    if (!cli_parse(&cli, argc, argv, &settings, "TARGET SERVER"))
        return cli.status;
    if (settings.wait && settings.cancel)
        return cli_refuse(&cli, "--wait and --cancel do not go together");

    SCOPED_TARGET(target);
    struct server_request request = {.server = cli.operands.items[1],
                                     .cancel = settings.cancel,
                                     .force = settings.force,
                                     .duration_ms = settings.cancel ? 0 : settings.duration_ms};
    struct server_status server = {0};
    int code = target_open(&target, &cli, cli.operands.items[0], settings.cli.timeout_ms);
    if (code < 0)
        return target_fail(&target, code);
    code = target_call(&target, route, &request, &server);
    if (code == -ENOENT && route == route_forget())
        return forget_master(&target, request.server, settings.cli.json);
    if (code == 0 && settings.wait)
        code = await_drain(&target, &server);
    if (code < 0)
        return cli_fail(&cli);
    if (settings.cli.json)
        cli_print_json(server_status_schema(), &server);
    else
        print_outcome(&cli, route, &settings, &server);
    return EXIT_DONE;
}

int command_drain(int argc, char **argv)
{
    return give_order(&drain_table, route_drain(), argc, argv);
}

int command_maintenance(int argc, char **argv)
{
    return give_order(&maintenance_table, route_maintenance(), argc, argv);
}

int command_forget(int argc, char **argv)
{
    return give_order(&forget_table, route_forget(), argc, argv);
}
