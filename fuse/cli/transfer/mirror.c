/* gfsfs mirror: keeps a directory of another cluster equal to one of this; promotes and forgets. */
#include "fuse/mirror/mirror.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "common/base/log.h"
#include "common/base/units.h"
#include "common/env/clock.h"
#include "common/wire/mirror_rules.h"
#include "fuse/cli/base/commands.h"
#include "fuse/cli/base/place.h"
#include "fuse/cli/transfer/monitor.h"

enum {
    RETRY_FIRST_MS = 1000,
    RETRY_MOST_MS = 60000,
    LAG_ALLOWANCE_MS = 10 * 60000,
};

struct mirror_settings {
    struct cli_settings cli;
    uint64_t every_ms, keep, rate, max_lag_ms;
    bool rollback, verify, progress;
};

#define SETTING(field) offsetof(struct mirror_settings, field)
static const struct option_spec options[] = {
    {"every", OPTION_DURATION, SETTING(every_ms), NULL,
     .help = "start a round this often, and go on after failures", .min = 1000},
    {"keep", OPTION_NUMBER, SETTING(keep), NULL,
     .help = "how many rounds the destination keeps as snapshots; by default as many as it has, "
             "and at least 24",
     .min = 1, .max = MIRROR_KEEP_MAX},
    {"rate", OPTION_SIZE, SETTING(rate), NULL, .help = "send at most this much each second",
     .min = 4096},
    {"max_lag", OPTION_DURATION, SETTING(max_lag_ms), NULL,
     .help = "count as late beyond this; by default twice --every, and 10m more", .min = 1000},
    {"rollback", OPTION_BOOL, SETTING(rollback), "false",
     .help = "first take the destination back to the latest round that both have"},
    {"verify", OPTION_BOOL, SETTING(verify), "false",
     .help = "also read all bytes back from the destination"},
    {"progress", OPTION_BOOL, SETTING(progress), "true",
     .help = "show a progress bar on a terminal"},
    CLI_JSON_OPTION(struct mirror_settings),
    CLI_CALL_OPTIONS(struct mirror_settings, "60s"),
};

static const struct option_table table = {
    "gfsfs mirror",
    "SOURCE DESTINATION [--every TIME] | promote DIR | forget DIR [OTHER]",
    "Makes a directory of another cluster equal to SOURCE, by sending what has changed since the\n"
    "last round. DESTINATION keeps each round as a snapshot, and refuses other writers.\n"
    "`promote` makes a destination writable, as it was after its last complete round.\n"
    "`forget` ends the mirrors of DIR as they are, or only the one with the TARGET OTHER.\n"
    "For two clusters, --credentials names a folder with a file for each.",
    .example = "gfsfs mirror store1:/projects far1:/projects --every 5m",
    .options = options,
    .option_count = G_N_ELEMENTS(options),
};

static int open_site(struct cli *cli, struct place *place, const char *text, uint64_t timeout_ms,
                     struct mirror_site *site)
{
    int code = place_open(place, cli, text, timeout_ms);
    if (code == 0 && place->target.relayed)
        return error_set(&cli->error, -EACCES, "%s: this command needs credentials of your own",
                         text);
    if (code == 0)
        *site = (struct mirror_site){.name = text,
                                     .link = place->target.link,
                                     .ino = place->ino,
                                     .actor = place->actor,
                                     .masters = place->target.source.masters,
                                     .credentials = target_credentials(&place->target),
                                     .root = place->target.source.path};
    return code;
}

static int make_directory(struct cli *cli, const struct mirror_order *order, const char *text)
{
    SCOPED_PLACE(parent);
    struct mirror_site site;
    char *path = arena_text(&cli->arena, text);
    for (size_t end = strlen(path); end > 1 && path[end - 1] == '/'; end--)
        path[end - 1] = '\0';
    const char *slash = strrchr(path, '/'), *name = slash ? slash + 1 : path;
    const char *above = slash ? arena_printf(&cli->arena, "%.*s", (int)(name - path), path) : ".";
    int code = open_site(cli, &parent, above, order->timeout_ms, &site);
    struct op_create create = {.name = name, .uid = geteuid(), .gid = getegid()};
    return code != 0
               ? code
               : mirror_ask(order, &site, &(struct op_mirror){.run = random_id(), .make = &create},
                            &cli->arena, &(struct mirror_state){0}, &cli->error);
}

static int open_destination(struct cli *cli, struct place *place, const char *text,
                            struct mirror_order *order)
{
    int code = open_site(cli, place, text, order->timeout_ms, &order->destination);
    if (code != -ENOENT || order->rollback)
        return code;
    code = make_directory(cli, order, text);
    if (code < 0)
        return error_wrap(&cli->error, code, "cannot create %s", text);
    place_close(place);
    return open_site(cli, place, text, order->timeout_ms, &order->destination);
}

static void print_report(struct cli *cli, const struct mirror_report *report, bool json)
{
    if (json) {
        cli_print_json(mirror_report_schema(), report);
    } else {
        if (report->kept_as)
            printf("What the destination had is in its snapshot %s.\n", report->kept_as);
        const char *round = cli_printable(cli, report->round);
        if (report->changed)
            printf("%s: %s%s sent in %.1f s\n", round, report->resumed ? "resumed; " : "",
                   units_size_rounded(report->bytes).text, (double)report->took_ms / 1000);
        else
            printf("%s: nothing has changed since\n", round);
    }
    fflush(stdout);
}

static bool is_interrupted(void *monitor)
{
    return monitor_is_interrupted(monitor);
}

/* Each round finds both directories anew, so it sees when a name has come to mean another. */
static int run_round(const struct cli *outer, const struct mirror_settings *settings)
{
    SCOPED_CLI(cli, &table);
    SCOPED_PLACE(source);
    SCOPED_PLACE(destination);
    cli.credentials = outer->credentials;
    uint64_t usual_lag_ms = settings->every_ms ? 2 * settings->every_ms + LAG_ALLOWANCE_MS : 0;
    struct mirror_order order = {.keep = (uint32_t)settings->keep,
                                 .max_lag_ms =
                                     settings->max_lag_ms ? settings->max_lag_ms : usual_lag_ms,
                                 .rate = settings->rate,
                                 .verify = settings->verify,
                                 .rollback = settings->rollback,
                                 .timeout_ms = settings->cli.timeout_ms};
    int code = open_site(&cli, &source, outer->operands.items[0], order.timeout_ms, &order.source);
    if (code < 0)
        return target_fail(&source.target, code);
    code = open_destination(&cli, &destination, outer->operands.items[1], &order);
    if (code < 0)
        return target_fail(&destination.target, code);

    struct monitor monitor;
    struct mirror_report report;
    monitor_start(&monitor, settings->progress && isatty(STDERR_FILENO), false);
    order.patience = (struct caller){.gone = is_interrupted, .context = &monitor};
    order.total = monitor.draws ? &monitor.total : NULL;
    order.moved = &monitor.moved;
    code = mirror_run_round(&order, &cli.arena, &report, &cli.error);
    monitor_stop(&monitor, false);
    if (code < 0)
        return cli_fail(&cli);
    print_report(&cli, &report, settings->cli.json);
    return EXIT_DONE;
}

static int run_rounds(const struct cli *cli, const struct mirror_settings *settings)
{
    for (uint64_t retry_ms = RETRY_FIRST_MS;;) {
        uint64_t began_ms = clock_ms();
        int status = run_round(cli, settings);
        if (settings->every_ms == 0 || status == EXIT_USAGE)
            return status;
        uint64_t next_ms = status == EXIT_DONE ? began_ms + settings->every_ms
                                               : clock_ms() + MIN(retry_ms, settings->every_ms);
        retry_ms = status == EXIT_DONE ? RETRY_FIRST_MS : MIN(2 * retry_ms, RETRY_MOST_MS);
        for (uint64_t now_ms; (now_ms = clock_ms()) < next_ms;)
            g_usleep(MIN(next_ms - now_ms, RETRY_MOST_MS) * 1000);
    }
}

static bool has_name(const struct mirror_row *row, const char *name)
{
    return row && (!*name || strcmp(row->peer.name, name) == 0);
}

/* A destination that was replaced has its successor's name, and is the one that lags more. */
static const struct mirror_row *find_end(const struct mirror_state *state, const char *name)
{
    const struct mirror_row *found = has_name(state->incoming, name) ? state->incoming : NULL;
    for (size_t i = 0; i < state->outgoing_count; i++) {
        const struct mirror_row *row = &state->outgoing[i];
        if (has_name(row, name) && (!found || row->as_of_ms < found->as_of_ms))
            found = row;
    }
    return found;
}

/* It looks first, so that a request which had to be sent twice does not seem to fail. */
static int end_mirror(struct cli *cli, const struct mirror_settings *settings, bool promote)
{
    SCOPED_PLACE(place);
    const char *text = cli->operands.items[1];
    const struct mirror_order order = {.timeout_ms = settings->cli.timeout_ms};
    const char *other = cli->operands.items_count > 2 ? cli->operands.items[2] : "";
    struct mirror_site site;
    struct mirror_state before = {0};
    int code = open_site(cli, &place, text, order.timeout_ms, &site);
    if (code == 0)
        code = mirror_ask(&order, &site, NULL, &cli->arena, &before, &cli->error);
    if (code == 0 && promote && !before.incoming)
        code = error_set(&cli->error, -ENOENT, "%s is not the destination of a mirror", text);
    const struct mirror_row *end = code == 0 ? find_end(&before, other) : NULL;
    struct mirror_peer peer = end && *other ? end->peer : (struct mirror_peer){0};
    if (code == 0 && !end)
        code = error_set(&cli->error, -ENOENT, "%s has no such mirror; see `gfsfs status`", text);
    const struct op_mirror op = {.run = random_id(),
                                 .promote = promote ? &(struct nothing){0} : NULL,
                                 .forget = promote ? NULL : &peer};
    if (code == 0)
        code = mirror_ask(&order, &site, &op, &cli->arena, &(struct mirror_state){0}, &cli->error);
    if (code != 0)
        return target_fail(&place.target, code);
    if (promote && before.incoming && settings->cli.json)
        cli_print_json(mirror_report_schema(),
                       &(struct mirror_report){.round = before.incoming->round});
    else if (promote && before.incoming)
        printf("%s is writable, as of %s.\n", cli_printable(cli, text),
               cli_printable(cli, before.incoming->round));
    return EXIT_DONE;
}

int command_mirror(int argc, char **argv)
{
    SCOPED_CLI(cli, &table);
    struct mirror_settings settings = {0};
    if (!cli_parse(&cli, argc, argv, &settings, "SOURCE DESTINATION [OTHER]"))
        return cli.status;
    bool promote = strcmp(cli.operands.items[0], "promote") == 0;
    bool forget = strcmp(cli.operands.items[0], "forget") == 0;
    if (cli.operands.items_count > 2 && !forget)
        return cli_refuse(&cli, "only `forget` takes a third argument");
    if (settings.rollback && settings.every_ms != 0)
        return cli_refuse(&cli, "--rollback is for one round: with --every it would undo a "
                                "promotion each time that the command starts");
    log_open(table.program, LOG_LEVEL_ERROR, LOG_TARGET_NONE);
    return promote || forget ? end_mirror(&cli, &settings, promote) : run_rounds(&cli, &settings);
}
