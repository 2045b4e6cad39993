/* gfsfs local, and its `down`. local_up.c has `up`. */
#include <signal.h>
#include <string.h>

#include "common/env/clock.h"
#include "fuse/cli/base/commands.h"
#include "fuse/cli/local/local_cluster.h"
#include "fuse/mount/mount_table.h"

enum {
    KILL_WAIT_MS = 10000
};

struct down_settings {
    struct cli_settings cli;
};

static const struct option_spec options[] = {
    {"timeout", OPTION_DURATION, offsetof(struct down_settings, cli.timeout_ms), "30s",
     .help = "kill a server that has not stopped after this long", .min = 1},
};

static const struct option_table table = {
    .program = "gfsfs local down",
    .usage = "DIR",
    .summary = "Stops the servers of the local cluster in DIR. Its data stays.",
    .example = "umount ~/mnt && gfsfs local down ~/cluster",
    .options = options,
    .option_count = G_N_ELEMENTS(options),
};

static void warn_of_mounts(struct local_cluster *cluster)
{
    struct arena *arena = &cluster->cli->arena;
    const char *address = local_server_address(cluster->masters);
    struct mount_table mounts;
    if (!address || mount_table_read(arena, &mounts, NULL) < 0)
        return;
    for (size_t i = 0; i < mounts.entries_count; i++) {
        const struct mount_entry *mount = &mounts.entries[i];
        if (mount->is_gfsfs && g_str_has_prefix(mount->source, address) &&
            !g_ascii_isdigit(mount->source[strlen(address)]))
            cli_say(table.program, "%s is still mounted, and waits until the cluster is up again",
                    mount->point);
    }
}

static int stop_servers(struct local_server *servers, size_t count, uint64_t timeout_ms,
                        struct error *error)
{
    for (size_t i = 0; i < count; i++) {
        /* First, or it could cancel the stop that a leak checker sends to an exiting server. */
        local_server_signal(&servers[i], SIGCONT, NULL);
        int code = local_server_signal(&servers[i], SIGTERM, error);
        if (code < 0)
            return code;
    }
    uint64_t deadline_ms = clock_ms() + timeout_ms;
    for (size_t i = 0; i < count; i++) {
        if (local_server_wait_exit(&servers[i], deadline_ms))
            continue;
        cli_say(table.program, "%s did not stop in time, so it is killed", servers[i].name);
        local_server_signal(&servers[i], SIGKILL, NULL);
        if (!local_server_wait_exit(&servers[i], clock_ms() + KILL_WAIT_MS))
            return error_set(error, -EBUSY, "%s survives SIGKILL; check the disk under %s",
                             servers[i].name, servers[i].folder);
    }
    return 0;
}

static int command_local_down(int argc, char **argv)
{
    SCOPED_CLI(cli, &table);
    struct down_settings settings;
    if (!cli_parse(&cli, argc, argv, &settings, "DIR"))
        return cli.status;

    SCOPED_LOCAL_CLUSTER(cluster);
    uint64_t timeout_ms = settings.cli.timeout_ms;
    if (local_cluster_open(&cluster, &cli, cli.operands.items[0], false, timeout_ms) < 0)
        return cli_fail(&cli);
    warn_of_mounts(&cluster);
    /* Each kind tells the next that it is leaving. If the first master leads, it does so to the
     * end; and members of etcd that stop together wait for each other. */
    int code =
        stop_servers(cluster.chunkservers, cluster.chunkserver_count, timeout_ms, &cli.error);
    for (size_t i = cluster.master_count; code == 0 && i > 0; i--)
        code = stop_servers(&cluster.masters[i - 1], 1, timeout_ms, &cli.error);
    for (size_t i = 0; code == 0 && i < LOCAL_ETCD_MEMBERS; i++)
        code = stop_servers(&cluster.etcd[i], 1, timeout_ms, &cli.error);
    return code < 0 ? cli_fail(&cli) : EXIT_DONE;
}

static const struct command commands[] = {
    {"up", command_local_up, "start whichever of the cluster's servers are not running"},
    {"down", command_local_down, "stop them"},
};

static const struct command_group group = {
    .program = "gfsfs local",
    .summary = "Runs a real cluster on this machine's loopback address, for trying and testing.",
    .example = "gfsfs local up ~/cluster",
    .commands = commands,
    .command_count = G_N_ELEMENTS(commands),
};

int command_local(int argc, char **argv)
{
    return cli_dispatch(&group, argc, argv);
}
