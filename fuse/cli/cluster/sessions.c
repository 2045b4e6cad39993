/* gfsfs sessions: the mounts of a cluster, with their locks and leases. */
#include <inttypes.h>
#include <stdio.h>

#include "common/base/units.h"
#include "fuse/cli/base/commands.h"
#include "fuse/cli/base/target.h"

struct sessions_settings {
    struct cli_settings cli;
    const char *evict;
};

static const struct option_spec options[] = {
    {"evict", OPTION_TEXT, offsetof(struct sessions_settings, evict), NULL,
     .help = "end this session: its locks go, and its buffered writes are lost",
     .value = "SESSION"},
    CLI_JSON_OPTION(struct sessions_settings),
    CLI_CALL_OPTIONS(struct sessions_settings, "5s"),
};

static const struct option_table table = {
    .program = "gfsfs sessions",
    .usage = "TARGET [--evict SESSION] [--json]",
    .summary = "Lists a cluster's mounts, with their locks and leases by path, or evicts one.",
    .example = "gfsfs sessions /mnt/gfsfs",
    .options = options,
    .option_count = G_N_ELEMENTS(options),
};

static struct units_text whole_seconds(uint64_t ms)
{
    return ms < 1000 ? (struct units_text){"0s"} : units_duration_text(ms - ms % 1000);
}

static void print_lock(struct cli *cli, const struct lock_status *lock)
{
    printf("    %s %s on %s", lock->type, lock->kind, cli_printable(cli, lock->path));
    if (lock->last != INT64_MAX)
        printf(", bytes %" PRIu64 "-%" PRIu64, lock->start, lock->last);
    else if (lock->start != 0)
        printf(", from byte %" PRIu64, lock->start);
    printf(", pid %u\n", lock->pid);
}

static void print_origin(struct cli *cli, const struct session_status *session)
{
    const struct load_rates *rates = &session->rates;
    printf("    from %s, token %016" PRIx64,
           *session->address ? cli_printable(cli, session->address) : "an unknown address",
           session->token);
    if (*session->version)
        printf(", version %s; %.0f calls, %s read and %s written each second",
               cli_printable(cli, session->version), rates->calls,
               units_size_rounded(rates->read_bytes).text,
               units_size_rounded(rates->written_bytes).text);
    putchar('\n');
}

static void print_sessions(struct cli *cli, const struct session_list *list)
{
    if (list->sessions_count == 0)
        puts("Nothing is mounted.");
    else
        printf("%-16s  %6s  %8s  %s\n", "SESSION", "IDLE", "CACHED", "MOUNT");
    for (size_t i = 0; i < list->sessions_count; i++) {
        const struct session_status *session = &list->sessions[i];
        printf("%016" PRIx64 "  %6s  %8" PRIu64 "  %s:%s%s\n", session->session,
               whole_seconds(session->idle_ms).text, session->cached,
               cli_printable(cli, session->host), cli_printable(cli, session->mountpoint),
               session->writebehind ? " (writebehind)" : "");
        print_origin(cli, session);
        for (size_t j = 0; j < session->locks_count; j++)
            print_lock(cli, &session->locks[j]);
        for (size_t j = 0; j < session->leases_count; j++)
            printf("    lease on %s, %s left\n", cli_printable(cli, session->leases[j].path),
                   whole_seconds(session->leases[j].remaining_ms).text);
        if (session->truncated)
            puts("    and more");
    }
}

int command_sessions(int argc, char **argv)
{
    SCOPED_CLI(cli, &table);
    struct sessions_settings settings;
    if (!cli_parse(&cli, argc, argv, &settings, "TARGET"))
        return cli.status;
    guint64 victim = 0;
    if (settings.evict &&
        !g_ascii_string_to_unsigned(settings.evict, 16, 1, UINT64_MAX, &victim, NULL))
        return cli_refuse(&cli, "--evict takes a session as the listing shows it, not '%s'",
                          settings.evict);

    SCOPED_TARGET(target);
    struct session_list list = {0};
    int code = target_open(&target, &cli, cli.operands.items[0], settings.cli.timeout_ms);
    if (code == 0 && victim != 0)
        code = target_call(&target, route_session_evict(),
                           &(struct session_request){.session = victim}, &(struct nothing){0});
    if (code == 0)
        code = target_call(&target, route_session_list(), &(struct nothing){0}, &list);
    if (code < 0)
        return target_fail(&target, code);

    if (settings.cli.json)
        cli_print_json(session_list_schema(), &list);
    else if (victim != 0)
        printf("Evicted session %016" PRIx64 ".\n", (uint64_t)victim);
    else
        print_sessions(&cli, &list);
    return EXIT_DONE;
}
