/* gfsfs mounts: this machine's mounts, with their versions and options. It needs no master. */
#include <stdio.h>
#include <unistd.h>

#include "common/wire/messages.h"
#include "fuse/cli/base/cli.h"
#include "fuse/cli/base/commands.h"
#include "fuse/cli/mounts/contact.h"

struct mounts_settings {
    struct cli_settings cli;
};

static const struct option_spec options[] = {
    CLI_JSON_OPTION(struct mounts_settings),
};

static const struct option_table table = {
    .program = "gfsfs mounts",
    .usage = "[MOUNTPOINT...]",
    .summary = "Lists this machine's mounts, with the version and the options that each runs with.",
    .example = "gfsfs mounts /mnt/gfsfs",
    .options = options,
    .option_count = G_N_ELEMENTS(options),
};

static struct local_mount ask(const struct mount_entry *entry, struct arena *arena)
{
    struct local_mount mount = {.mountpoint = entry->point, .source = entry->source};
    struct note status;
    struct error error;
    int socket = contact_open(entry, &status, &error);
    if (socket < 0) {
        mount.problem = arena_text(arena, error.message);
        return mount;
    }
    close(socket);
    mount.pid = (uint32_t)status.number;
    g_auto(GStrv) lines = g_strsplit(status.text, "\n", 0);
    mount.version = arena_text(arena, lines[0] ? lines[0] : "");
    for (char **line = lines + (lines[0] != NULL); *line; line++) {
        g_autofree char *plain = g_strcompress(*line);
        *ARENA_PUSH(arena, mount.options) = arena_text(arena, plain);
    }
    return mount;
}

static void print(struct cli *cli, const struct local_mount *mount)
{
    printf("%s on %s: ", cli_printable(cli, mount->source), cli_printable(cli, mount->mountpoint));
    if (mount->problem)
        printf("%s\n", mount->problem);
    else if (mount->pid)
        printf("version %s, daemon %u\n", cli_printable(cli, mount->version), mount->pid);
    else
        printf("version %s, between daemons\n", cli_printable(cli, mount->version));
    for (size_t i = 0; i < mount->options_count; i++)
        printf("  %s\n", cli_printable(cli, mount->options[i]));
}

int command_mounts(int argc, char **argv)
{
    SCOPED_CLI(cli, &table);
    struct mounts_settings settings;
    if (!cli_parse(&cli, argc, argv, &settings, "[MOUNTPOINT...]"))
        return cli.status;
    struct mount_table mounts;
    if (contact_select(cli.operands.items, cli.operands.items_count, &cli.arena, &mounts,
                       &cli.error) < 0)
        return cli_fail(&cli);
    struct local_mount_list list = {0};
    for (size_t i = 0; i < mounts.entries_count; i++) {
        const struct local_mount mount = ask(&mounts.entries[i], &cli.arena);
        *ARENA_PUSH(&cli.arena, list.mounts) = mount;
    }
    if (settings.cli.json)
        cli_print_json(local_mount_list_schema(), &list);
    for (size_t i = 0; !settings.cli.json && i < list.mounts_count; i++)
        print(&cli, &list.mounts[i]);
    return EXIT_DONE;
}
