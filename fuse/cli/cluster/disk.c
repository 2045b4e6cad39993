/* gfsfs disk: the data folders of running chunkservers. */
#include <inttypes.h>
#include <stdio.h>

#include "common/base/units.h"
#include "common/env/clock.h"
#include "common/wire/disk_states.h"
#include "common/wire/places.h"
#include "fuse/cli/base/commands.h"
#include "fuse/cli/base/target.h"

#define OPERANDS "TARGET SERVER DIR"
#define OPERANDS_HELP                                                                              \
    "\nSERVER is an address as `gfsfs status` shows it, an id or a host. DIR is a data folder's "  \
    "absolute path on that server."

struct disk_settings {
    struct cli_settings cli;
    bool cancel;
    bool wait;
    bool force;
    const char *label;
};

static const struct option_spec plain_options[] = {
    CLI_JSON_OPTION(struct disk_settings),
    CLI_CALL_OPTIONS(struct disk_settings, "1m"),
};

static const struct option_spec add_options[] = {
    {"label", OPTION_TEXT, offsetof(struct disk_settings, label), NULL, .value = "LABEL",
     .help = "the tier that the disk belongs to, such as ssd"},
    CLI_JSON_OPTION(struct disk_settings),
    CLI_CALL_OPTIONS(struct disk_settings, "1m"),
};

static const struct option_spec drain_options[] = {
    {"wait", OPTION_BOOL, offsetof(struct disk_settings, wait), "false",
     .help = "return only once the disk is empty"},
    {"force", OPTION_BOOL, offsetof(struct disk_settings, force), "false",
     .help = "go ahead though a policy needs its label or zone"},
    {"cancel", OPTION_BOOL, offsetof(struct disk_settings, cancel), "false",
     .help = "let the disk take chunks again"},
    CLI_JSON_OPTION(struct disk_settings),
    CLI_CALL_OPTIONS(struct disk_settings, "1m"),
};

static const struct option_spec list_options[] = {
    CLI_JSON_OPTION(struct disk_settings),
    CLI_CALL_OPTIONS(struct disk_settings, "10s"),
};

static const struct option_table list_table = {
    .program = "gfsfs disk list",
    .usage = "TARGET [SERVER] [--json]",
    .summary = "Lists the disks of every chunkserver, or of those with that address, id or host.",
    .example = "gfsfs disk list /mnt/gfsfs store2",
    .options = list_options,
    .option_count = G_N_ELEMENTS(list_options),
};

static const struct option_table add_table = {
    .program = "gfsfs disk add",
    .usage = OPERANDS " [--label LABEL]",
    .summary = "Gives a running chunkserver another data folder: an empty one, or one with chunks "
               "of this cluster." OPERANDS_HELP,
    .example = "gfsfs disk add /mnt/gfsfs store2 /srv/disk3/gfsfs",
    .options = add_options,
    .option_count = G_N_ELEMENTS(add_options),
};

static const struct option_table drain_table = {
    .program = "gfsfs disk drain",
    .usage = OPERANDS " [--wait | --cancel] [--force]",
    .summary = "Moves all chunks off a disk, and gives it no new ones." OPERANDS_HELP,
    .example = "gfsfs disk drain /mnt/gfsfs store2 /srv/disk3/gfsfs --wait",
    .options = drain_options,
    .option_count = G_N_ELEMENTS(drain_options),
};

static const struct option_table remove_table = {
    .program = "gfsfs disk remove",
    .usage = OPERANDS,
    .summary = "Has a chunkserver let go of a disk that is drained or out of service, so that it "
               "can be unmounted. It deletes nothing." OPERANDS_HELP,
    .example = "gfsfs disk remove /mnt/gfsfs store2 /srv/disk3/gfsfs",
    .options = plain_options,
    .option_count = G_N_ELEMENTS(plain_options),
};

static bool is_called(const struct server_info *server, const char *name)
{
    char id[17];
    g_snprintf(id, sizeof id, "%016" PRIx64, server->id);
    return g_strv_contains((const char *[]){id, server->address, server->host, NULL}, name);
}

static void print_list(struct cli *cli, const struct disk_list *list)
{
    size_t server_width = strlen("CHUNKSERVER"), path_width = strlen("DISK");
    for (size_t i = 0; i < list->disks_count; i++) {
        server_width = MAX(server_width, strlen(list->disks[i].server.address));
        path_width = MAX(path_width, strlen(list->disks[i].disk.path));
    }
    printf("%-*s  %-*s  %-9s  %10s  %10s  %8s\n", (int)server_width, "CHUNKSERVER", (int)path_width,
           "DISK", "STATE", "USED", "FREE", "CHUNKS");
    for (const struct server_disk *row = list->disks; row < list->disks + list->disks_count;
         row++) {
        const struct disk_report *disk = &row->disk;
        const char *state = disk->slow ? "slow" : disk->state;
        printf("%-*s  %-*s  %-9s  %10s  %10s  %8" PRIu64 "%s%s%s%s\n", (int)server_width,
               cli_printable(cli, row->server.address), (int)path_width,
               cli_printable(cli, disk->path), row->live ? cli_printable(cli, state) : "down",
               units_size_rounded(disk->used_bytes).text, units_size_rounded(disk->free_bytes).text,
               disk->chunks, *disk->label ? "  " : "", cli_printable(cli, disk->label),
               *disk->message ? "  " : "", cli_printable(cli, disk->message));
    }
}

static int command_list(int argc, char **argv)
{
    SCOPED_CLI(cli, &list_table);
    struct disk_settings settings = {0};
    if (!cli_parse(&cli, argc, argv, &settings, "TARGET [SERVER]"))
        return cli.status;
    SCOPED_TARGET(target);
    struct cluster_status status = {0};
    int code = target_open(&target, &cli, cli.operands.items[0], settings.cli.timeout_ms);
    if (code == 0)
        code = target_call(&target, route_status(), &(struct nothing){0}, &status);
    if (code < 0)
        return target_fail(&target, code);

    const char *name = cli.operands.items_count > 1 ? cli.operands.items[1] : NULL;
    struct disk_list list = {0};
    bool found = !name;
    for (size_t i = 0; i < status.servers_count; i++) {
        const struct server_status *row = &status.servers[i];
        if (name && !is_called(&row->server, name))
            continue;
        found = true;
        for (size_t j = 0; j < row->disks_count; j++)
            *ARENA_PUSH(&cli.arena, list.disks) =
                (struct server_disk){row->server, strcmp(row->state, "dead") != 0, row->disks[j]};
    }
    if (!found) {
        error_set(&cli.error, -ENOENT, "no chunkserver has the address, id or host \"%s\"", name);
        return cli_fail(&cli);
    }
    if (settings.cli.json)
        cli_print_json(disk_list_schema(), &list);
    else
        print_list(&cli, &list);
    return EXIT_DONE;
}

/* One order, from the command line to its end. */
struct errand {
    struct target *target;
    struct disk_request request;
    bool wait;                     /* for the disk to be empty */
    struct arena arena;            /* of the latest reply alone, since a drain may take days */
    struct disk_progress progress; /* that reply */
    bool taken;                    /* the chunkserver has done what the order itself asks */
};

static bool has_action(const struct errand *errand, const char *action)
{
    return strcmp(errand->request.order.action, action) == 0;
}

static bool is_empty(const struct disk_report *disk)
{
    return disk_report_is(disk, "drained") || (disk_report_is(disk, "read-only") && !disk->chunks);
}

/* 1 once there is nothing more to wait for, 0 until then. */
static int judge(const struct errand *errand, struct error *error)
{
    const struct server_disk *now = &errand->progress.now;
    const struct disk_report *disk = &now->disk;
    if (errand->taken && !errand->wait && !disk_report_is(disk, "removing"))
        return 1;
    if (!now->live)
        return error_set(error, -EHOSTDOWN, "chunkserver %s is down", now->server.address);
    /* A master that has just started knows no disks. */
    if (!errand->taken || !errand->wait || (!*disk->state && !errand->progress.known))
        return 0;
    if (disk_report_is_leaving(disk) && !is_empty(disk) && *errand->progress.drain_obstacle)
        return error_set(error, -ENOSPC,
                         "%s cannot be emptied: %s. The drain then goes on by itself", disk->path,
                         errand->progress.drain_obstacle);
    if (disk_report_is_leaving(disk))
        return is_empty(disk);
    return error_set(error, -ECANCELED, "%s is not being drained any more: it is %s", disk->path,
                     *disk->state ? disk->state : "removed");
}

static int follow(struct errand *errand)
{
    struct target *target = errand->target;
    struct error *error = &target->cli->error;
    const struct caller patience = {.deadline_ms =
                                        target->timeout_ms ? clock_ms() + target->timeout_ms : 0};
    struct backoff backoff = {0};
    for (;;) {
        bool gives = !errand->taken && !errand->progress.known;
        arena_free(&errand->arena);
        int code =
            target_call_in(target, &errand->arena, gives ? route_disk_order() : route_disk_poll(),
                           &errand->request, &errand->progress);
        errand->taken |= code == 0 && errand->progress.done;
        if (code < 0 || (code = judge(errand, error)))
            return MIN(code, 0);
        if (backoff_wait(&backoff, 0, errand->taken && errand->wait ? NULL : &patience) < 0)
            return error_set(error, -ETIMEDOUT,
                             "chunkserver %s %s within %s; `gfsfs disk list` shows how it goes on",
                             errand->progress.now.server.address,
                             errand->taken ? "has removed the disk, but could not close it"
                                           : "has not answered",
                             units_duration_text(target->timeout_ms).text);
    }
}

static void print_outcome(struct cli *cli, const struct errand *errand)
{
    const struct server_disk *now = &errand->progress.now;
    const struct disk_report *disk = &now->disk;
    printf("%s of %s ", cli_printable(cli, disk->path), cli_printable(cli, now->server.address));
    if (has_action(errand, "remove"))
        printf("is removed, and can be unmounted.\n");
    else if (is_empty(disk))
        printf("is empty. Run `gfsfs disk remove` on it.\n");
    else if (disk_report_is_leaving(disk))
        printf("is %s; chunks left: %" PRIu64 " (%s).\n", disk->state, disk->chunks,
               units_size_rounded(disk->used_bytes).text);
    else
        printf("is %s%s%s.\n",
               disk_report_is_in_use(disk) ? "in service" : cli_printable(cli, disk->state),
               *disk->message ? "; " : "", cli_printable(cli, disk->message));
}

static int give_order(const struct option_table *table, const char *action, int argc, char **argv)
{
    SCOPED_CLI(cli, table);
    struct disk_settings settings = {0};
    if (!cli_parse(&cli, argc, argv, &settings, OPERANDS))
        return cli.status;
    if (settings.wait && settings.cancel)
        return cli_refuse(&cli, "--wait and --cancel do not go together");
    if (!g_path_is_absolute(cli.operands.items[2]))
        return cli_refuse(&cli, "DIR must be the folder's absolute path on its chunkserver");
    if (settings.label && places_check_label(settings.label, &cli.error) < 0)
        return cli_refuse(&cli, "%s", cli.error.message);

    SCOPED_TARGET(target);
    int code = target_open(&target, &cli, cli.operands.items[0], settings.cli.timeout_ms);
    if (code < 0)
        return target_fail(&target, code);
    struct errand errand = {.target = &target,
                            .request = {cli.operands.items[1],
                                        {random_id(), settings.cancel ? "undrain" : action,
                                         cli.operands.items[2], settings.label},
                                        settings.force},
                            .wait = settings.wait};
    code = follow(&errand);
    if (code == 0 && settings.cli.json)
        cli_print_json(server_disk_schema(), &errand.progress.now);
    else if (code == 0)
        print_outcome(&cli, &errand);
    arena_free(&errand.arena);
    return code < 0 ? cli_fail(&cli) : EXIT_DONE;
}

static int command_add(int argc, char **argv)
{
    return give_order(&add_table, "add", argc, argv);
}

static int command_drain_disk(int argc, char **argv)
{
    return give_order(&drain_table, "drain", argc, argv);
}

static int command_remove(int argc, char **argv)
{
    return give_order(&remove_table, "remove", argc, argv);
}

int command_disk(int argc, char **argv)
{
    static const struct command commands[] = {
        {"list", command_list, "list the disks, with their states and space"},
        {"add", command_add, "give a chunkserver another disk"},
        {"drain", command_drain_disk, "move all chunks off a disk"},
        {"remove", command_remove, "let go of a disk that is drained or has failed"},
    };
    static const struct command_group group = {
        .program = "gfsfs disk",
        .summary = "Manages the disks of running chunkservers. Nothing is restarted.",
        .example = "gfsfs disk add /mnt/gfsfs store2 /srv/disk3/gfsfs",
        .commands = commands,
        .command_count = G_N_ELEMENTS(commands),
    };
    return cli_dispatch(&group, argc, argv);
}
