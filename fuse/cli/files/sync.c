/* gfsfs sync: an fsync of a directory, which drains the queue of the mount that it is in. */
#include <fcntl.h>
#include <unistd.h>

#include "fuse/cli/base/commands.h"
#include "fuse/cli/base/target.h"
#include "fuse/cli/base/watchdog.h"
#include "fuse/mount/control.h"

struct sync_settings {
    struct cli_settings cli;
};

static const struct option_spec options[] = {
    CLI_CALL_OPTIONS(struct sync_settings, "5m"),
};

static const struct option_table table = {
    .program = "gfsfs sync",
    .usage = "DIR",
    .summary = "Waits until the changes queued in the mount that DIR is in are stored, and reports "
               "any that\nfailed. Needed only with -o writebehind.",
    .example = "tar -C /mnt/gfsfs -xf linux.tar && gfsfs sync /mnt/gfsfs",
    .options = options,
    .option_count = G_N_ELEMENTS(options),
};

static int drain(struct cli *cli, const char *path)
{
    int fd = target_open_mounted(cli, path, O_RDONLY);
    if (fd < 0)
        return fd;
    int code = 0;
    if (ioctl(fd, CONTROL_SYNC) < 0) {
        code = error_from_errno(&cli->error, "%s: not every change was stored", path);
        cli_advise(&cli->error, code, "the mount's log has the details");
    }
    close(fd);
    return code;
}

int command_sync(int argc, char **argv)
{
    SCOPED_CLI(cli, &table);
    struct sync_settings settings;
    if (!cli_parse(&cli, argc, argv, &settings, "DIR"))
        return cli.status;

    const char *path = cli.operands.items[0];
    struct watchdog watchdog;
    watchdog_start(&watchdog, table.program, path, settings.cli.timeout_ms);
    int code = drain(&cli, path);
    watchdog_stop(&watchdog);
    return code < 0 ? cli_fail(&cli) : EXIT_DONE;
}
