/* DIR/local.ini remembers the flags of `gfsfs local up`. It is replaced atomically, and losing it
 * loses no data: the servers' folders say how many there are.
 *
 *   [cluster]    format, masters, chunkservers, port (as asked for: 0 is any)
 *   [ports]      the port that each server last had
 *   [settings]   each --set */
#include "fuse/cli/local/local_cluster.h"

#include <fcntl.h>
#include <netinet/in.h>
#include <string.h>
#include <sys/file.h>
#include <sys/socket.h>
#include <unistd.h>

#include "common/env/caller.h"
#include "common/env/clock.h"
#include "common/wire/messages.h"
#include "fuse/mount/mount_table.h"

enum {
    MEMORY_FORMAT = 1,
    USUAL_COPIES = 3
};

static const char *memory_path(const struct local_cluster *cluster)
{
    return arena_printf(&cluster->cli->arena, "%s/local.ini", cluster->dir);
}

static bool has_folder(const struct local_server *server)
{
    return access(server->folder, F_OK) == 0;
}

static int lock_folder(struct local_cluster *cluster, uint64_t timeout_ms)
{
    struct error *error = &cluster->cli->error;
    cluster->lock_fd = open(cluster->dir, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (cluster->lock_fd < 0)
        return error_from_errno(error, "%s", cluster->dir);
    if (access(cluster->dir, W_OK) < 0)
        return error_from_errno(error, "cannot change %s", cluster->dir);
    struct caller caller = {.deadline_ms = timeout_ms ? clock_ms() + timeout_ms : 0};
    struct backoff backoff = {0};
    while (flock(cluster->lock_fd, LOCK_EX | LOCK_NB) < 0) {
        if (errno != EWOULDBLOCK)
            return error_from_errno(error, "cannot lock %s", cluster->dir);
        if (backoff_wait(&backoff, 0, &caller) < 0)
            return error_set(error, -EBUSY, "%s is locked by another `gfsfs local`", cluster->dir);
    }
    return 0;
}

static int load_memory(struct local_cluster *cluster)
{
    const char *path = memory_path(cluster);
    g_autoptr(GError) failure = NULL;
    if (!g_key_file_load_from_file(cluster->memory, path, G_KEY_FILE_NONE, &failure)) {
        if (g_error_matches(failure, G_FILE_ERROR, G_FILE_ERROR_NOENT))
            return 0;
        return error_set(&cluster->cli->error, -EIO,
                         "cannot read %s: %s; remove it and give the flags again", path,
                         failure->message);
    }
    if (g_key_file_get_integer(cluster->memory, "cluster", "format", NULL) > MEMORY_FORMAT)
        return error_set(&cluster->cli->error, -EPROTONOSUPPORT,
                         "%s has a newer format than this release knows; upgrade gfsfs", path);
    return 0;
}

static void open_servers(struct local_cluster *cluster)
{
    struct arena *arena = &cluster->cli->arena;
    for (size_t i = 0; i < LOCAL_ETCD_MEMBERS; i++)
        local_server_open(&cluster->etcd[i], cluster->dir, arena_printf(arena, "etcd%zu", i + 1),
                          LOCAL_ETCD_PROGRAM, arena);
    for (size_t i = 0; i < LOCAL_MASTERS_MAX; i++) {
        struct local_server *server = &cluster->masters[i];
        local_server_open(server, cluster->dir, arena_printf(arena, "master%zu", i + 1),
                          LOCAL_MASTER_PROGRAM, arena);
        if (has_folder(server))
            cluster->master_count = i + 1;
    }
    for (size_t i = 0; i < LOCAL_CHUNKSERVERS_MAX; i++) {
        struct local_server *server = &cluster->chunkservers[i];
        local_server_open(server, cluster->dir, arena_printf(arena, "chunkd%zu", i + 1),
                          LOCAL_CHUNKSERVER_PROGRAM, arena);
        if (has_folder(server))
            cluster->chunkserver_count = i + 1;
    }
}

int local_cluster_open(struct local_cluster *cluster, struct cli *cli, const char *dir, bool create,
                       uint64_t timeout_ms)
{
    *cluster = (struct local_cluster){.cli = cli, .lock_fd = -1, .memory = g_key_file_new()};
    if (create && g_mkdir_with_parents(dir, 0755) < 0)
        return error_from_errno(&cli->error, "cannot create %s", dir);
    int code = mount_table_canonical(dir, &cli->arena, &cluster->dir, &cli->error);
    if (code == 0)
        code = lock_folder(cluster, timeout_ms);
    if (code < 0)
        return code;
    open_servers(cluster);
    if (!create) {
        if (cluster->master_count > 0 || cluster->chunkserver_count > 0 ||
            has_folder(cluster->etcd))
            return 0;
        return error_set(&cli->error, -ENOENT,
                         "%s holds no local cluster; name the folder given to `gfsfs local up`",
                         dir);
    }

    code = load_memory(cluster);
    uint64_t remembered = g_key_file_get_uint64(cluster->memory, "cluster", "chunkservers", NULL);
    cluster->chunkserver_count =
        MAX(cluster->chunkserver_count, (size_t)MIN(remembered, LOCAL_CHUNKSERVERS_MAX));
    remembered = g_key_file_get_uint64(cluster->memory, "cluster", "masters", NULL);
    cluster->master_count =
        MAX(cluster->master_count, (size_t)CLAMP(remembered, 1, LOCAL_MASTERS_MAX));
    if (!g_key_file_has_key(cluster->memory, "cluster", "port", NULL))
        local_cluster_choose_port(cluster, DEFAULT_MASTER_PORT);
    return code;
}

void local_cluster_close(struct local_cluster *cluster)
{
    if (!cluster->memory)
        return;
    if (cluster->masters->name) {
        for (size_t i = 0; i < LOCAL_ETCD_MEMBERS; i++)
            local_server_close(&cluster->etcd[i]);
        for (size_t i = 0; i < LOCAL_MASTERS_MAX; i++)
            local_server_close(&cluster->masters[i]);
        for (size_t i = 0; i < LOCAL_CHUNKSERVERS_MAX; i++)
            local_server_close(&cluster->chunkservers[i]);
    }
    if (cluster->lock_fd >= 0)
        close(cluster->lock_fd);
    g_key_file_free(cluster->memory);
    cluster->memory = NULL;
}

int local_cluster_save(struct local_cluster *cluster)
{
    g_key_file_set_integer(cluster->memory, "cluster", "format", MEMORY_FORMAT);
    g_key_file_set_uint64(cluster->memory, "cluster", "masters", cluster->master_count);
    g_key_file_set_uint64(cluster->memory, "cluster", "chunkservers", cluster->chunkserver_count);
    g_autoptr(GError) failure = NULL;
    if (!g_key_file_save_to_file(cluster->memory, memory_path(cluster), &failure))
        return error_set(&cluster->cli->error, -EIO, "%s", failure->message);
    return 0;
}

int local_cluster_resize(struct local_cluster *cluster, size_t count)
{
    for (size_t i = count; i < cluster->chunkserver_count; i++) {
        const struct local_server *server = &cluster->chunkservers[i];
        if (has_folder(server))
            return error_set(&cluster->cli->error, -ENOTEMPTY,
                             "%s may hold data, so it cannot be left out; empty it with `gfsfs "
                             "drain`, run `gfsfs local down`, and remove that folder first",
                             server->folder);
    }
    cluster->chunkserver_count = count;
    return 0;
}

int local_cluster_set_masters(struct local_cluster *cluster, size_t count)
{
    struct error *error = &cluster->cli->error;
    for (size_t i = count; i < cluster->master_count; i++)
        if (has_folder(&cluster->masters[i]))
            return error_set(error, -ENOTEMPTY,
                             "%s may hold the latest changes, so it cannot be left out; see \"Back "
                             "to one master\" in docs/reference/failover.md",
                             cluster->masters[i].folder);
    if (cluster->master_count == 1 && count > 1 && local_server_is_running(cluster->masters))
        return error_set(error, -EBUSY,
                         "the cluster is running with one master; run `gfsfs local down %s` first",
                         cluster->dir);
    cluster->master_count = count;
    return 0;
}

const char *local_cluster_address(const struct local_cluster *cluster)
{
    const char *list = "";
    for (size_t i = 0; i < cluster->master_count; i++) {
        uint16_t port = local_cluster_port(cluster, cluster->masters[i].name);
        if (port != 0)
            list = arena_printf(&cluster->cli->arena, "%s%s" LOCAL_HOST ":%u", list,
                                *list ? "," : "", port);
    }
    return list;
}

bool local_port_is_taken(uint16_t port)
{
    struct sockaddr_in address = {
        .sin_family = AF_INET,
        .sin_port = htons(port),
        .sin_addr.s_addr = htonl(INADDR_LOOPBACK),
    };
    int fd = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return false;
    setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &(int){1}, sizeof(int));
    bool taken = bind(fd, (struct sockaddr *)&address, sizeof address) < 0 && errno == EADDRINUSE;
    close(fd);
    return taken;
}

uint16_t local_cluster_port(const struct local_cluster *cluster, const char *name)
{
    return (uint16_t)g_key_file_get_uint64(cluster->memory, "ports", name, NULL);
}

void local_cluster_set_port(struct local_cluster *cluster, const char *name, uint16_t port)
{
    g_key_file_set_uint64(cluster->memory, "ports", name, port);
}

uint16_t local_cluster_asked_port(const struct local_cluster *cluster)
{
    return (uint16_t)g_key_file_get_uint64(cluster->memory, "cluster", "port", NULL);
}

void local_cluster_choose_port(struct local_cluster *cluster, uint16_t port)
{
    g_key_file_set_uint64(cluster->memory, "cluster", "port", port);
}

int local_cluster_set(struct local_cluster *cluster, const char *assignment)
{
    static const char *const managed[] = {"data",         "listen", "master",    "host",
                                          "address_file", "etcd",   "advertise", "restore",
                                          "leave_etcd",   NULL};
    struct error *error = &cluster->cli->error;
    g_auto(GStrv) parts = g_strsplit(assignment, "=", 2);
    char *key = parts[0] ? g_strdelimit(parts[0], "-", '_') : "";
    if (!*key || !parts[1] || key[strspn(key, G_CSET_a_2_z G_CSET_A_2_Z G_CSET_DIGITS "_")])
        return error_set(error, -EINVAL, "--set takes KEY=VALUE, not \"%s\"", assignment);
    if (g_strv_contains(managed, key))
        return error_set(error, -EINVAL,
                         "%s cannot be set: a local cluster chooses it for each server", key);

    g_autofree char *old = g_key_file_get_string(cluster->memory, "settings", key, NULL);
    if (*parts[1])
        g_key_file_set_string(cluster->memory, "settings", key, parts[1]);
    else if (old)
        g_key_file_remove_key(cluster->memory, "settings", key, NULL);
    else
        return error_set(error, -EINVAL, "--set %s has no value, and none to forget", assignment);
    return g_strcmp0(old, parts[1]) != 0;
}

static int refuse_key(struct cli *cli, const char *key, const char *configs)
{
    struct option_texts known = {0};
    for (const char *line = configs; (line = strchr(line, '\n')) && *++line;)
        *ARENA_PUSH(&cli->arena, known.items) =
            arena_printf(&cli->arena, "%.*s", (int)strcspn(line, ":\n"), line);
    return error_set(&cli->error, -EINVAL, "no server has the setting \"%s\"%s", key,
                     options_suggest(key, known.items, known.items_count, "", &cli->arena));
}

int local_cluster_flags(struct local_cluster *cluster, struct option_texts *master,
                        struct option_texts *chunkserver)
{
    struct arena *arena = &cluster->cli->arena;
    struct error *error = &cluster->cli->error;
    const char *programs[] = {LOCAL_MASTER_PROGRAM, LOCAL_CHUNKSERVER_PROGRAM};
    struct option_texts *flags[] = {master, chunkserver};
    const char *configs[] = {"", ""};
    *master = *chunkserver = (struct option_texts){0};
    /* Or a small cluster could never be healthy. A --set comes later, and so beats this. */
    if (cluster->chunkserver_count < USUAL_COPIES)
        *ARENA_PUSH(arena, master->items) =
            arena_printf(arena, "--copies=%zu", cluster->chunkserver_count);

    g_auto(GStrv) keys = g_key_file_get_keys(cluster->memory, "settings", NULL, NULL);
    int code = 0;
    for (size_t i = 0; keys && code == 0 && i < G_N_ELEMENTS(programs); i++)
        code = local_program_check(programs[i], flags[i], arena, &configs[i], error);
    for (char **key = keys; key && *key && code == 0; key++) {
        g_autofree char *value = g_key_file_get_string(cluster->memory, "settings", *key, NULL);
        bool known = false;
        for (size_t i = 0; i < G_N_ELEMENTS(programs); i++) {
            if (!strstr(configs[i], arena_printf(arena, "\n%s: ", *key)))
                continue;
            known = true;
            *ARENA_PUSH(arena, flags[i]->items) =
                arena_printf(arena, "--%s=%s", *key, value ? value : "");
        }
        if (!known)
            code =
                refuse_key(cluster->cli, *key, arena_printf(arena, "%s%s", configs[0], configs[1]));
    }
    for (size_t i = 0; keys && code == 0 && i < G_N_ELEMENTS(programs); i++)
        code = local_program_check(programs[i], flags[i], arena, &configs[i], error);
    return code;
}
