/* The subcommands of `gfsfs`. Each has a file, a line here and a row in commands.c. */
#pragma once

/* argv[0] is the subcommand's name. Each returns the exit status. */
int command_append(int argc, char **argv);
int command_backup(int argc, char **argv);
int command_cat(int argc, char **argv);
int command_config(int argc, char **argv);
int command_disk(int argc, char **argv);
int command_drain(int argc, char **argv);
int command_du(int argc, char **argv);
int command_find(int argc, char **argv);
int command_forget(int argc, char **argv);
int command_fsck(int argc, char **argv);
int command_get(int argc, char **argv);
int command_handover(int argc, char **argv);
int command_keys(int argc, char **argv);
int command_lease(int argc, char **argv);
int command_local(int argc, char **argv);
int command_local_up(int argc, char **argv);
int command_ls(int argc, char **argv);
int command_maintenance(int argc, char **argv);
int command_mirror(int argc, char **argv);
int command_mkdir(int argc, char **argv);
int command_mount(int argc, char **argv);
int command_mounts(int argc, char **argv);
int command_restart(int argc, char **argv);
int command_mv(int argc, char **argv);
int command_policy(int argc, char **argv);
int command_put(int argc, char **argv);
int command_quota(int argc, char **argv);
int command_rm(int argc, char **argv);
int command_sessions(int argc, char **argv);
int command_snapshot(int argc, char **argv);
int command_snapshot_diff(int argc, char **argv);
int command_status(int argc, char **argv);
int command_sync(int argc, char **argv);
int command_token(int argc, char **argv);
int command_top(int argc, char **argv);
int command_trash(int argc, char **argv);
int command_versions(int argc, char **argv);
int command_warm(int argc, char **argv);
int command_watch(int argc, char **argv);
int command_where(int argc, char **argv);

/* Runs the subcommand that argv[1] names. */
int commands_dispatch(int argc, char **argv);
