/* The folder of a local cluster: its lock, what it remembers, and its servers. */
#pragma once

#include "fuse/cli/base/cli.h"
#include "fuse/cli/local/local_server.h"

enum {
    LOCAL_CHUNKSERVERS_MAX = 64,
    LOCAL_MASTERS_MAX = 7,
    LOCAL_ETCD_MEMBERS = 3
};

struct local_cluster {
    struct cli *cli; /* for its arena and its error */
    const char *dir; /* canonical */
    int lock_fd;
    GKeyFile *memory;
    struct local_server etcd[LOCAL_ETCD_MEMBERS]; /* in use with several masters */
    struct local_server masters[LOCAL_MASTERS_MAX];
    size_t master_count;
    struct local_server chunkservers[LOCAL_CHUNKSERVERS_MAX];
    size_t chunkserver_count;
};

#define SCOPED_LOCAL_CLUSTER(name)                                                                 \
    struct local_cluster name __attribute__((cleanup(local_cluster_close))) = {0}

/* Waits up to `timeout_ms` for other commands on the folder. Without `create`, it must hold a
 * cluster. A count of servers is that of their folders, or as remembered if that is more. */
int local_cluster_open(struct local_cluster *cluster, struct cli *cli, const char *dir, bool create,
                       uint64_t timeout_ms);
void local_cluster_close(struct local_cluster *cluster);
int local_cluster_save(struct local_cluster *cluster);

/* Refuses to leave out a chunkserver that has a folder. */
int local_cluster_resize(struct local_cluster *cluster, size_t count);
/* Refuses to leave out a master that has a folder, or to add one to a single master that runs. */
int local_cluster_set_masters(struct local_cluster *cluster, size_t count);

/* HOST:PORT,... of the masters that have had a port. */
const char *local_cluster_address(const struct local_cluster *cluster);

bool local_port_is_taken(uint16_t port);

/* The port that `name` last had, or 0. */
uint16_t local_cluster_port(const struct local_cluster *cluster, const char *name);
void local_cluster_set_port(struct local_cluster *cluster, const char *name, uint16_t port);

/* The first master's port as --port gave it: 0 is any. */
uint16_t local_cluster_asked_port(const struct local_cluster *cluster);
void local_cluster_choose_port(struct local_cluster *cluster, uint16_t port);

/* Takes KEY=VALUE, or KEY= to forget it. Returns 1 if that is a change, 0, or -EINVAL. */
int local_cluster_set(struct local_cluster *cluster, const char *assignment);
/* Gives each setting, as a flag, to the servers that know it. -EINVAL if none does, or for a bad
 * value. */
int local_cluster_flags(struct local_cluster *cluster, struct option_texts *master,
                        struct option_texts *chunkserver);
