/* gfsfs policy: sets how files are stored, or shows that and how far the cluster has got with it.
 */
#include <stdio.h>
#include <string.h>

#include "common/base/units.h"
#include "common/wire/policy_words.h"
#include "fuse/cli/base/commands.h"
#include "fuse/cli/base/target.h"

struct policy_settings {
    struct cli_settings cli;
    const char *match;
};

static const struct option_spec options[] = {
    {"match", OPTION_TEXT, offsetof(struct policy_settings, match), NULL,
     .help = "only for files below whose name, or MIME type by extension, matches this pattern"},
    CLI_JSON_OPTION(struct policy_settings),
    CLI_CALL_OPTIONS(struct policy_settings, "20s"),
};

static const struct option_table table = {
    .program = "gfsfs policy",
    .usage = "TARGET [WORD... | inherit | trash=TIME | trash=inherit] [--match PATTERN] [--json]",
    .summary =
        "Sets how a file, or all below a directory, is stored. copies=N keeps N copies, and ec=K+M "
        "K fragments of data and M of parity. compress=zstd or compress=none turns compression on "
        "or "
        "off. on=PLACE,... names their labels and zones, as in "
        "ssd, "
        "@east or hdd@west. With lag=TIME, a write does not wait for other zones. Words that "
        "follow "
        "after=TIME are for data of that age. Each word leaves the rest as it is. `inherit` "
        "removes a setting. trash=TIME sets how long what is "
        "deleted below a directory can be restored. Without a value, shows the "
        "policy and the progress.",
    .example = "gfsfs policy /mnt/gfsfs/media ec=6+3 --match 'video/*'",
    .options = options,
    .option_count = G_N_ELEMENTS(options),
};

static void print_origin(struct cli *cli, const char *set_on, const char *path)
{
    if (!*set_on)
        puts("(the cluster's default)");
    else if (strcmp(set_on, path) == 0)
        puts("(set here)");
    else
        printf("(from %s)\n", cli_printable(cli, set_on));
}

static void print_trash_time(struct cli *cli, const struct policy_status *status)
{
    printf("%s: trash=%s ", cli_printable(cli, status->path),
           units_duration_text(status->trash_time_ms).text);
    print_origin(cli, status->trash_set_on, status->path);
}

static void print_setting(struct cli *cli, const struct policy_status *status)
{
    printf("%s: %s ", cli_printable(cli, status->path), cli_printable(cli, status->policy));
    print_origin(cli, status->set_on, status->path);
    for (size_t i = 0; i < status->rules_count; i++) {
        const struct rule_status *rule = &status->rules[i];
        printf("  %s for '%s' (rule of %s)\n", cli_printable(cli, rule->policy),
               cli_printable(cli, rule->match), cli_printable(cli, rule->set_on));
    }
}

static void print_progress(struct cli *cli, const struct policy_status *status)
{
    unsigned percent =
        status->bytes ? (unsigned)((double)status->done_bytes * 100 / (double)status->bytes) : 100;
    printf("Progress: %u%%, %s of %s stored as asked; %s encoded\n",
           status->done ? 100 : MIN(percent, 99), units_size_rounded(status->done_bytes).text,
           units_size_rounded(status->bytes).text, units_size_rounded(status->encoded_bytes).text);
    if (status->compressed_bytes > 0)
        printf("Saving: %s is compressed, which saves %s\n",
               units_size_rounded(status->compressed_bytes).text,
               units_size_rounded(status->saved_bytes).text);
    for (size_t i = 0; i < status->waiting_count; i++)
        printf("  - %s\n", cli_printable(cli, status->waiting[i]));
    if (!status->counted)
        puts("That is only part of the tree; a longer --timeout counts more.");
}

static void warn_of_spread(struct cli *cli, const struct policy_status *status, const char *match)
{
    const char *words = status->policy;
    for (size_t i = status->rules_count; match && i > 0; i--)
        if (strcmp(status->rules[i - 1].match, match) == 0)
            words = status->rules[i - 1].policy;
    struct policy_spec spec = {0};
    struct error risk;
    if (policy_words_apply(words, &spec, &cli->arena, NULL) == 0 &&
        policy_words_check_spread(&spec, &risk) < 0)
        fprintf(stderr, "%s: warning: %s\n", table.program, cli_printable(cli, risk.message));
}

static int check_usage(const char *value, const char *match, struct error *error)
{
    SCOPED_ARENA(arena);
    if (match && !value)
        return error_set(error, -EINVAL, "--match needs a policy to set, or `inherit`");
    if (value && policy_names_trash(value))
        return policy_parse_trash(value, match, &(struct trash_setting){0}, error);
    int code = match ? policy_check_pattern(match, error) : 0;
    if (code == 0 && value && strcmp(value, "inherit") != 0)
        code = policy_words_apply(value, &(struct policy_spec){0}, &arena, error);
    return code;
}

int command_policy(int argc, char **argv)
{
    SCOPED_CLI(cli, &table);
    struct policy_settings settings;
    if (!cli_parse(&cli, argc, argv, &settings, "TARGET [POLICY]..."))
        return cli.status;
    const char *value = cli.operands.items_count > 1 ? cli.operands.items[1] : NULL;
    for (size_t i = 2; i < cli.operands.items_count; i++)
        value = arena_printf(&cli.arena, "%s %s", value, cli.operands.items[i]);
    if (check_usage(value, settings.match, &cli.error) < 0)
        return cli_refuse(&cli, "%s", cli.error.message);

    SCOPED_TARGET(target);
    struct view view;
    int code = target_open(&target, &cli, cli.operands.items[0], settings.cli.timeout_ms);
    if (code == 0)
        code = target_resolve(&target, &view);
    if (code != 0)
        return target_fail(&target, code);
    struct policy_request request = {
        .ino = view.inodes[0].attr.ino, .policy = value, .match = settings.match};
    if (!value)
        request.wait_ms = settings.cli.timeout_ms ? MAX(settings.cli.timeout_ms / 2, 1) : INT32_MAX;
    struct policy_status status;
    if (target_call(&target, value ? route_policy_set() : route_policy(), &request, &status) < 0)
        return cli_fail(&cli);

    if (!value || !policy_names_trash(value))
        warn_of_spread(&cli, &status, settings.match);
    if (settings.cli.json) {
        cli_print_json(policy_status_schema(), &status);
        return EXIT_DONE;
    }
    bool of_trash = value && policy_names_trash(value);
    if (!of_trash)
        print_setting(&cli, &status);
    if (of_trash || (!value && *status.trash_set_on))
        print_trash_time(&cli, &status);
    if (!value)
        print_progress(&cli, &status);
    return EXIT_DONE;
}
