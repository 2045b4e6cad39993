/* One server of a local cluster: a folder with `pid`, `log`, `address` and `data/`. */
#pragma once

#include <stdbool.h>
#include <sys/types.h>

#include "common/base/options.h"

#define LOCAL_MASTER_PROGRAM "gfsfs-master"
#define LOCAL_CHUNKSERVER_PROGRAM "gfsfs-chunkd"
#define LOCAL_ETCD_PROGRAM "etcd"
#define LOCAL_HOST "127.0.0.1"

struct local_server {
    struct arena *arena;
    const char *name; /* "chunkd2" */
    const char *program;
    const char *folder;
    int pidfd;       /* of its process, or -1 */
    bool started;    /* by this command */
    off_t log_start; /* if started: where its lines begin */
};

/* `dir` is the cluster's folder, canonical. Finds the process if it is running: the one in `pid`
 * counts only if it is the right program and works in this folder, since pids are reused. */
void local_server_open(struct local_server *server, const char *dir, const char *name,
                       const char *program, struct arena *arena);
void local_server_close(struct local_server *server);

bool local_server_is_running(const struct local_server *server);

/* Starts it detached, with its data folder, its address file unless it is etcd, and `flags`. */
int local_server_start(struct local_server *server, const struct option_texts *flags,
                       struct error *error);
/* HOST:PORT once it listens; until then NULL. */
const char *local_server_address(const struct local_server *server);
/* For a server that was started and has exited: returns an error with its last words. */
int local_server_failure(const struct local_server *server, struct error *error);

int local_server_signal(const struct local_server *server, int number, struct error *error);
/* False if it is still running at `deadline_ms`, of which 0 is never. Else forgets the process. */
bool local_server_wait_exit(struct local_server *server, uint64_t deadline_ms);

/* Has `program` check `flags`. `*config` gets its options, each line starting "\nkey: ". */
int local_program_check(const char *program, const struct option_texts *flags, struct arena *arena,
                        const char **config, struct error *error);
