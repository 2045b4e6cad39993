/* gfsfs config: the version and the settings of each running member. */
#include <stdio.h>
#include <string.h>

#include "fuse/cli/base/commands.h"
#include "fuse/cli/base/target.h"

struct config_settings {
    struct cli_settings cli;
    bool all;
};

static const struct option_spec options[] = {
    {"all", OPTION_BOOL, offsetof(struct config_settings, all), "false",
     .help = "also show the settings that have their defaults"},
    CLI_JSON_OPTION(struct config_settings),
    CLI_CALL_OPTIONS(struct config_settings, "10s"),
};

static const struct option_table table = {
    .program = "gfsfs config",
    .usage = "TARGET [MEMBER] [--all] [--json]",
    .summary =
        "Shows the version and the settings of each running master, chunkserver and mount.\n"
        "MEMBER chooses among them: one of those three kinds, a host, or a name as it is shown.",
    .example = "gfsfs config /mnt/gfsfs chunkserver",
    .options = options,
    .option_count = G_N_ELEMENTS(options),
};

static bool is_chosen(const struct member_status *member, const char *wanted)
{
    size_t length = strlen(wanted);
    return strcmp(member->kind, wanted) == 0 ||
           (strncmp(member->name, wanted, length) == 0 && strchr(":", member->name[length]));
}

static void print_member(struct cli *cli, const struct member_status *member, bool all)
{
    const struct member_config *config = member->config;
    printf("%s %s: %s%s\n", member->kind, cli_printable(cli, member->name),
           config ? "version " : "no settings, since ",
           cli_printable(cli, config ? config->version : member->absence));
    if (config && *config->problem)
        printf("    # The latest reload failed: %s\n", cli_printable(cli, config->problem));
    for (size_t i = 0; config && i < config->settings_count; i++) {
        const struct setting *setting = &config->settings[i];
        if (setting->is_default && !*setting->pending && !all)
            continue;
        printf("    %s: %s", cli_printable(cli, setting->name), cli_printable(cli, setting->value));
        if (*setting->pending)
            printf("  # %s after a restart", cli_printable(cli, setting->pending));
        putchar('\n');
    }
}

int command_config(int argc, char **argv)
{
    SCOPED_CLI(cli, &table);
    struct config_settings settings;
    if (!cli_parse(&cli, argc, argv, &settings, "TARGET [MEMBER]"))
        return cli.status;
    SCOPED_TARGET(target);
    struct member_list list = {0};
    int code = target_open(&target, &cli, cli.operands.items[0], settings.cli.timeout_ms);
    if (code == 0)
        code = target_call(&target, route_member_list(), &(struct nothing){0}, &list);
    if (code < 0)
        return target_fail(&target, code);

    const char *wanted = cli.operands.items_count > 1 ? cli.operands.items[1] : NULL;
    size_t count = 0;
    for (size_t i = 0; i < list.members_count; i++) {
        struct member_status member = list.members[i];
        if (!*member.name) /* a single master does not know by which name it is called */
            member.name = master_link_address(target.link);
        if (!wanted || is_chosen(&member, wanted))
            list.members[count++] = member;
    }
    list.members_count = count;
    if (count == 0) {
        error_set(&cli.error, -ENOENT, "no member is called %s; leave that out to list them all",
                  wanted);
        return cli_fail(&cli);
    }
    if (settings.cli.json)
        cli_print_json(member_list_schema(), &list);
    for (size_t i = 0; !settings.cli.json && i < count; i++)
        print_member(&cli, &list.members[i], settings.all);
    return EXIT_DONE;
}
