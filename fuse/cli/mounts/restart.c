/* gfsfs restart: has a mount's supervisor replace its daemon by one of this build. */
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "fuse/cli/base/cli.h"
#include "fuse/cli/base/commands.h"
#include "fuse/cli/mounts/contact.h"

enum {
    START_MS = 60000, /* for the new daemon, on top of `timeout` */
    DAY_MS = 24 * 3600 * 1000,
};

struct restart_settings {
    bool all;
    struct option_texts lists;
    uint64_t timeout_ms;
};

#define AT(field) offsetof(struct restart_settings, field)

static const struct option_spec options[] = {
    {"all", OPTION_BOOL, AT(all), "false", .help = "every mount of this machine"},
    {"options", OPTION_TEXTS, AT(lists), NULL,
     .help = "mount options to change; see `gfsfs mount --help`", .value = "OPTION,...",
     .letter = 'o'},
    {"timeout", OPTION_DURATION, AT(timeout_ms), "30s",
     .help = "leave a mount as it is if its changes cannot be stored within this time", .min = 1,
     .max = DAY_MS},
};

static const struct option_table table = {
    .program = "gfsfs restart",
    .usage = "MOUNTPOINT... | --all [-o OPTION,...]",
    .summary = "Moves a running mount to this build, and may change its options. Open files, locks "
               "and\nworking directories carry on, and calls only pause.",
    .example = "gfsfs restart /mnt/gfsfs -o read_cache=1GiB",
    .options = options,
    .option_count = G_N_ELEMENTS(options),
};

static int restart(struct cli *cli, const struct mount_entry *mount, const char *list,
                   int32_t patience_ms)
{
    struct note note;
    int socket = contact_open(mount, &note, &cli->error);
    if (socket == -EOPNOTSUPP)
        return cli_advise(&cli->error, socket, "unmount it and mount it again");
    if (socket < 0)
        return socket;
    int program = open("/proc/self/exe", O_PATH | O_CLOEXEC);
    int code = program < 0 ? error_from_errno(&cli->error, "/proc/self/exe") : 0;
    if (code == 0) {
        /* If this fails, a refusal is waiting. */
        note_send(socket, NOTE_RESTART, patience_ms, list, program);
        close(program);
        code = contact_receive(socket, patience_ms + START_MS, &note, &cli->error);
    }
    close(socket);
    if (code == 0 && note.number < 0)
        code = error_set(&cli->error, note.number, "%s", note.text);
    if (code < 0)
        return code;
    note.text[strcspn(note.text, "\n")] = '\0';
    printf("%s is restarted, and runs version %s\n", cli_printable(cli, mount->point),
           cli_printable(cli, note.text));
    return 0;
}

/* The daemon would start a relative path from the folder in which the mount was made. */
static int anchor_path(char **word, struct error *error)
{
    static const char *const paths[] = {"log_file", "credentials", "spill_dir", NULL};
    g_auto(GStrv) parts = g_strsplit(*word, "=", 2);
    if (!parts[0] || !parts[1] ||
        !g_strv_contains(paths, g_strdelimit(g_strchug(parts[0]), "-", '_')) ||
        !*g_strchomp(parts[1]) || g_path_is_absolute(parts[1]))
        return 0;
    g_autofree char *whole = g_canonicalize_filename(parts[1], NULL);
    if (strpbrk(whole, ",\""))
        return error_set(error, -EINVAL, "%s cannot be %s, which has a comma or a quote", parts[0],
                         whole);
    g_free(*word);
    *word = g_strconcat(parts[0], "=", whole, NULL);
    return 0;
}

static int anchor_paths(GString *list, struct error *error)
{
    g_auto(GStrv) words = g_strsplit(list->str, ",", -1);
    for (char **word = words; *word; word++)
        if (anchor_path(word, error) < 0)
            return -EINVAL;
    g_autofree char *anchored = g_strjoinv(",", words);
    g_string_assign(list, anchored);
    return 0;
}

int command_restart(int argc, char **argv)
{
    SCOPED_CLI(cli, &table);
    struct restart_settings settings;
    if (!cli_parse(&cli, argc, argv, &settings, "[MOUNTPOINT...]"))
        return cli.status;
    if (settings.all == (cli.operands.items_count > 0))
        return cli_refuse(&cli, "give either mount points or --all");
    g_autoptr(GString) list = g_string_new(NULL);
    for (size_t i = 0; i < settings.lists.items_count; i++)
        g_string_append_printf(list, "%s%s", i ? "," : "", settings.lists.items[i]);
    if (anchor_paths(list, &cli.error) < 0)
        return cli_fail(&cli);

    struct mount_table mounts;
    if (contact_select(cli.operands.items, cli.operands.items_count, &cli.arena, &mounts,
                       &cli.error) < 0)
        return cli_fail(&cli);
    int status = EXIT_DONE;
    for (size_t i = 0; i < mounts.entries_count; i++) {
        if (restart(&cli, &mounts.entries[i], list->str, (int32_t)settings.timeout_ms) == 0)
            continue;
        cli_say(table.program, "%s is not restarted: %s", mounts.entries[i].point,
                cli.error.message);
        status = EXIT_FAILED;
    }
    return status;
}
