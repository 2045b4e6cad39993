/* gfsfs lease: reserves a file for the mount that it is named through. */
#include <fcntl.h>
#include <unistd.h>

#include "fuse/cli/base/commands.h"
#include "fuse/cli/base/target.h"
#include "fuse/cli/base/watchdog.h"
#include "fuse/mount/control.h"

struct lease_settings {
    struct cli_settings cli;
    uint64_t duration_ms;
    bool release;
};

static const struct option_spec options[] = {
    {"for", OPTION_DURATION, offsetof(struct lease_settings, duration_ms), NULL,
     .help = "reserve the file for this long from now", .min = 1},
    {"release", OPTION_BOOL, offsetof(struct lease_settings, release), "false",
     .help = "end the reservation"},
    CLI_CALL_OPTIONS(struct lease_settings, "60s"),
};

static const struct option_table table = {
    .program = "gfsfs lease",
    .usage = "PATH --for TIME | --release",
    .summary = "Reserves a file for the mount that PATH is in. An open through another mount waits "
               "up to 20 s,\nand then fails with EBUSY.",
    .example = "gfsfs lease /mnt/gfsfs/disk.img --for 60s",
    .options = options,
    .option_count = G_N_ELEMENTS(options),
};

static int reserve(struct cli *cli, const char *path, uint64_t duration_ms)
{
    int fd = target_open_mounted(cli, path, O_WRONLY);
    int code = MIN(fd, 0);
    if (fd >= 0) {
        if (ioctl(fd, CONTROL_RESERVE, &duration_ms) < 0)
            code = error_from_errno(&cli->error, "cannot %s %s",
                                    duration_ms ? "reserve" : "release", path);
        close(fd);
    }
    if (code == -EBUSY)
        cli_advise(&cli->error, code, "another mount has reserved it: see `gfsfs sessions`");
    if (code == -EISDIR || code == -ENOTTY || code == -ENXIO)
        cli_advise(&cli->error, code, "only a regular file can be reserved");
    return code;
}

int command_lease(int argc, char **argv)
{
    SCOPED_CLI(cli, &table);
    struct lease_settings settings;
    if (!cli_parse(&cli, argc, argv, &settings, "PATH"))
        return cli.status;
    if (settings.release == (settings.duration_ms > 0))
        return cli_refuse(&cli, "give either --for TIME or --release");

    const char *path = cli.operands.items[0];
    struct watchdog watchdog;
    watchdog_start(&watchdog, table.program, path, settings.cli.timeout_ms);
    int code = reserve(&cli, path, settings.duration_ms);
    watchdog_stop(&watchdog);
    return code < 0 ? cli_fail(&cli) : EXIT_DONE;
}
