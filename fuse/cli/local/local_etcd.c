#include "fuse/cli/local/local_etcd.h"

#include "common/env/clock.h"

/* The members store each other's ports, so these can never move. They lie below those that the
 * kernel hands out, one of which any connection might be using when a member starts again. */
enum {
    PORT_FIRST = 20000,
    PORT_COUNT = 12000,
    PORTS_A_MEMBER = 2, /* for clients, and the next one for its peers */
};

static bool range_is_free(uint16_t first, unsigned count)
{
    for (unsigned i = 0; i < count; i++)
        if (local_port_is_taken((uint16_t)(first + i)))
            return false;
    return true;
}

int local_etcd_prepare(struct local_cluster *cluster)
{
    g_autofree char *program = g_find_program_in_path(LOCAL_ETCD_PROGRAM);
    if (!program)
        return error_set(&cluster->cli->error, -ENOENT,
                         "several masters need etcd 3.4 or later, which is not on the PATH; on "
                         "Debian and Ubuntu, run `sudo apt install etcd-server`");
    if (local_cluster_port(cluster, cluster->etcd->name) != 0)
        return 0;
    uint16_t first = (uint16_t)(PORT_FIRST + random_id() % PORT_COUNT);
    while (first < PORT_FIRST + PORT_COUNT &&
           !range_is_free(first, LOCAL_ETCD_MEMBERS * PORTS_A_MEMBER))
        first++;
    for (size_t i = 0; i < LOCAL_ETCD_MEMBERS; i++)
        local_cluster_set_port(cluster, cluster->etcd[i].name,
                               (uint16_t)(first + i * PORTS_A_MEMBER));
    return 0;
}

static const char *url_of(const struct local_cluster *cluster, size_t index, bool for_peers)
{
    return arena_printf(&cluster->cli->arena, "http://" LOCAL_HOST ":%d",
                        local_cluster_port(cluster, cluster->etcd[index].name) + for_peers);
}

/* Those for peers come as NAME=URL. */
static const char *list_urls(const struct local_cluster *cluster, bool for_peers)
{
    const char *list = "";
    for (size_t i = 0; i < LOCAL_ETCD_MEMBERS; i++)
        list = arena_printf(&cluster->cli->arena, "%s%s%s%s%s", list, i > 0 ? "," : "",
                            for_peers ? cluster->etcd[i].name : "", for_peers ? "=" : "",
                            url_of(cluster, i, for_peers));
    return list;
}

const char *local_etcd_urls(const struct local_cluster *cluster)
{
    return list_urls(cluster, false);
}

static int start_member(struct local_cluster *cluster, size_t index)
{
    const char *clients = url_of(cluster, index, false), *peers = url_of(cluster, index, true);
    // clang-format off
    const char *flags[] = {
        "--name", cluster->etcd[index].name,
        "--listen-client-urls", clients, "--advertise-client-urls", clients,
        "--listen-peer-urls", peers, "--initial-advertise-peer-urls", peers,
        "--initial-cluster", list_urls(cluster, true),
        "--snapshot-count", "5000", /* it keeps so many requests in memory */
        "--logger", "zap", "--log-level", "warn",
    };
    // clang-format on
    return local_server_start(&cluster->etcd[index],
                              &(struct option_texts){flags, G_N_ELEMENTS(flags)},
                              &cluster->cli->error);
}

int local_etcd_advance(struct local_cluster *cluster)
{
    int code = 0;
    for (size_t i = 0; code == 0 && i < LOCAL_ETCD_MEMBERS; i++) {
        struct local_server *member = &cluster->etcd[i];
        if (!local_server_is_running(member))
            code = member->started ? local_server_failure(member, &cluster->cli->error)
                                   : start_member(cluster, i);
    }
    return code;
}
