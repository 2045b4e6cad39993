/* gfsfs keys: replacing the cluster's signing keys and its certificate authority. */
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "common/env/clock.h"
#include "fuse/cli/base/commands.h"
#include "fuse/cli/base/target.h"

enum {
    LOOK_MS = 100
};

struct keys_settings {
    struct cli_settings cli;
    bool replace, finish, force;
};

static const struct option_spec options[] = {
    {"replace", OPTION_BOOL, offsetof(struct keys_settings, replace), "false",
     .help = "make new keys; the old ones stay valid beside them"},
    {"finish", OPTION_BOOL, offsetof(struct keys_settings, finish), "false",
     .help = "end that overlap, and with it every token of the old keys"},
    {"force", OPTION_BOOL, offsetof(struct keys_settings, force), "false",
     .help = "with --finish: even if mounts or chunkservers still use those"},
    CLI_JSON_OPTION(struct keys_settings),
    CLI_CALL_OPTIONS(struct keys_settings, "60s"),
};

static const struct option_table table = {
    .program = "gfsfs keys",
    .usage = "TARGET [--replace | --finish [--force]] [--json]",
    .summary =
        "Replaces the keys that sign a cluster's tokens and certificates, while it is in use, or\n"
        "shows who still has to change over.",
    .example = "gfsfs keys meta1:/ --replace",
    .options = options,
    .option_count = G_N_ELEMENTS(options),
};

/* Until the master has begun a term with the change, and new credentials are good everywhere. */
static int await_change(struct target *target, struct keys_status *status)
{
    const struct caller caller = {.deadline_ms =
                                      target->timeout_ms ? clock_ms() + target->timeout_ms : 0};
    struct backoff backoff = {0};
    int code = 0;
    while (code == 0 && (status->changing || status->uncertified_count > 0) &&
           backoff_wait(&backoff, LOOK_MS, &caller) == 0)
        code = target_call(target, route_keys_status(), &(struct nothing){0}, status);
    if (code == 0 && status->changing)
        return error_set(&target->cli->error, -ETIMEDOUT,
                         "the change is stored, but not in force yet; see the master's log");
    return code;
}

static void print_status(struct cli *cli, const struct keys_settings *settings,
                         const struct keys_status *status)
{
    if (settings->replace)
        puts("There are new keys. Each master has written the new admin's credentials to the file\n"
             "`credentials` in its data folder. Keep a copy of it on another machine now: from "
             "here on,\n"
             "only that file can recover a lost master.");
    if (!status->overlap)
        puts(status->keys ? "Only the latest keys are valid." : "The cluster has its first keys.");
    else if (status->holdouts_count == 0)
        puts("The old keys are still valid, but no member uses them. End them with --finish.");
    else
        puts("The old keys are still valid. These members need new credentials before --finish:");
    for (size_t i = 0; i < status->holdouts_count; i++) {
        const struct key_holdout *each = &status->holdouts[i];
        printf("  %s %s", each->kind, cli_printable(cli, each->name));
        if (each->token)
            printf(", token %016" PRIx64 "\n", each->token);
        else
            puts(", which has not called");
    }
    for (size_t i = 0; i < status->uncertified_count; i++)
        printf("Chunkserver %s has no new certificate yet, so new credentials do not trust it.\n",
               cli_printable(cli, status->uncertified[i]));
}

int command_keys(int argc, char **argv)
{
    SCOPED_CLI(cli, &table);
    struct keys_settings settings;
    if (!cli_parse(&cli, argc, argv, &settings, "TARGET"))
        return cli.status;
    if (settings.replace && settings.finish)
        return cli_refuse(&cli, "give --replace first, and --finish once all have new credentials");
    if (settings.force && !settings.finish)
        return cli_refuse(&cli, "--force goes with --finish");

    SCOPED_TARGET(target);
    struct keys_status status = {0};
    int code = target_open(&target, &cli, cli.operands.items[0], settings.cli.timeout_ms);
    if (code == 0)
        code = target_call(&target, route_keys_status(), &(struct nothing){0}, &status);
    if (code == 0 && (settings.replace || settings.finish)) {
        const struct keys_request request = {status.keys, settings.force};
        code = target_call(&target, settings.replace ? route_keys_replace() : route_keys_finish(),
                           &request, &status);
        if (code == 0)
            code = await_change(&target, &status);
    }
    if (code < 0)
        return target_fail(&target, code);
    if (settings.cli.json)
        cli_print_json(keys_status_schema(), &status);
    else
        print_status(&cli, &settings, &status);
    return EXIT_DONE;
}
