#include "fuse/cli/base/commands.h"

#include "fuse/cli/base/cli.h"

static const struct command commands[] = {
    {"local", command_local, "start or stop a cluster on this machine"},
    {"mount", command_mount, "mount a cluster"},
    {"mounts", command_mounts, "list this machine's mounts, with their versions and options"},
    {"restart", command_restart, "move a running mount to this build, or change its options"},
    {"put", command_put, "upload files, without a mount"},
    {"get", command_get, "download files"},
    {"append", command_append, "add to the end of a file, whole and once"},
    {"cat", command_cat, "write files to standard output"},
    {"ls", command_ls, "list a directory"},
    {"mkdir", command_mkdir, "make directories"},
    {"mv", command_mv, "rename files"},
    {"rm", command_rm, "remove files"},
    {"token", command_token, "make, list or revoke credentials"},
    {"keys", command_keys, "replace the keys that sign tokens and certificates"},
    {"status", command_status, "show the servers, the chunks and any problems"},
    {"top", command_top, "show the busiest mounts, users and files"},
    {"config", command_config, "show each running member's version and settings"},
    {"fsck", command_fsck, "read and check every copy, and the metadata"},
    {"disk", command_disk, "list, add, drain or remove the disks of running chunkservers"},
    {"drain", command_drain, "move all copies off a chunkserver"},
    {"maintenance", command_maintenance, "hold off repair while a chunkserver is away"},
    {"forget", command_forget, "remove a server that is gone for good"},
    {"handover", command_handover, "let another master lead"},
    {"backup", command_backup, "save a copy of the metadata"},
    {"where", command_where, "list a file's chunks and the servers that hold them"},
    {"policy", command_policy, "set or show how files are stored: copies or erasure coding"},
    {"snapshot", command_snapshot, "keep, list, restore or schedule instants of a directory"},
    {"versions", command_versions, "list the versions of a file in snapshots"},
    {"mirror", command_mirror, "keep a directory of another cluster equal to one of this"},
    {"trash", command_trash, "list, restore or discard deleted files"},
    {"du", command_du, "show how much is below a directory"},
    {"quota", command_quota, "limit the bytes and files below a directory"},
    {"find", command_find, "search by name, size, age, MIME type or tag"},
    {"watch", command_watch, "stream the changes of all mounts below a directory"},
    {"sessions", command_sessions, "list mounts with their locks and leases, or evict one"},
    {"lease", command_lease, "reserve a file for one mount"},
    {"warm", command_warm, "fetch files into a mount's disk cache"},
    {"sync", command_sync, "wait until a mount's queued changes are stored"},
};

static const struct command_group group = {
    .program = "gfsfs",
    .summary = "Mounts and manages gfsfs, a filesystem that pools the disks of many machines.\n"
               "A TARGET is a path inside a mount, or HOST[:PORT][,HOST[:PORT]...]:/PATH.",
    .example = "gfsfs mount \"$(gfsfs local up ~/cluster):/\" ~/mnt -o "
               "credentials=$HOME/cluster/credentials",
    .commands = commands,
    .command_count = G_N_ELEMENTS(commands),
};

int commands_dispatch(int argc, char **argv)
{
    return cli_dispatch(&group, argc, argv);
}
