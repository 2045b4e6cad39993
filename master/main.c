/* gfsfs-master: keeps the namespace, and tells chunkservers what to do. */
#include <inttypes.h>
#include <stdio.h>

#include "common/clock.h"
#include "common/data_folder.h"
#include "common/service.h"
#include "master/master.h"

struct settings {
    const char *data;
    const char *listen;
    struct service_settings service;
    uint64_t session_timeout_ms;
    uint64_t store_reserve;
    struct cluster_settings cluster;
};

static const struct option_spec options[] = {
    {"data", OPTION_TEXT, offsetof(struct settings, data), NULL,
     .help = "the folder of the master's store", .value = "DIR", .required = true},
    {"listen", OPTION_TEXT, offsetof(struct settings, listen),
     "127.0.0.1:" G_STRINGIFY(DEFAULT_MASTER_PORT),
     .help = "where to serve; port 0 picks a free one", .value = "HOST:PORT"},
    {"session_timeout", OPTION_DURATION, offsetof(struct settings, session_timeout_ms), "30s",
     .help = "how long a silent mount keeps its locks and leases", .min = 100, .max = 3600000},
    {"store_reserve", OPTION_SIZE, offsetof(struct settings, store_reserve), "16MiB",
     .help = "disk space claimed ahead, so that deleting works on a full disk",
     .max = UINT64_C(1) << 40},
    CLUSTER_OPTIONS(struct settings),
    SERVICE_OPTIONS(struct settings),
};

static const struct option_table table = {
    .program = "gfsfs-master",
    .usage = "--data DIR [OPTION]...",
    .summary = "Keeps the namespace of a gfsfs cluster, and directs its chunkservers.",
    .example = "gfsfs-master --data /var/lib/gfsfs/master --listen 0.0.0.0:7700",
    .options = options,
    .option_count = G_N_ELEMENTS(options),
    .configurable = true,
};

static int claim_folder(const char *path, struct data_folder *folder, struct error *error)
{
    const struct data_folder_request request = {path, "master", STORE_FORMAT, .create = true};
    int code = data_folder_open(&request, folder, error);
    if (code == 0)
        code = data_folder_refuse_foreign(folder, error);
    if (code == 0 && folder->state == DATA_FOLDER_EMPTY)
        code = data_folder_write_identity(
            folder, &(struct data_identity){.cluster = random_id(), .server = random_id()}, error);
    return code;
}

static int serve(const struct settings *settings, uint64_t cluster, struct error *error)
{
    const struct master_settings chosen = {settings->session_timeout_ms, settings->store_reserve,
                                           settings->cluster};
    struct master *master;
    int code = master_open(settings->data, cluster, &chosen, &master, error);
    if (code < 0)
        return code;
    log_info("cluster %016" PRIx64 " is at log position %" PRIu64, cluster,
             master_position(master));
    struct http_server *server = http_server_new();
    master_add_routes(master, server);
    master_start(master);
    code = http_server_start(server, settings->listen, error);
    if (code == 0)
        code = service_run(&settings->service, http_server_address(server), error);
    master_stop(master);
    http_server_free(server);
    master_free(master);
    return code;
}

int main(int argc, char **argv)
{
    SCOPED_ARENA(arena);
    struct settings settings = {0};
    struct error error;
    int code = options_parse(&table, argc, argv, &arena, &settings, NULL, &error);
    if (code < 0)
        fprintf(stderr, "%s: %s\n", table.program, error.message);
    if (code != 0)
        return code == OPTIONS_DONE ? 0 : 2;

    service_begin(table.program, &settings.service);
    struct data_folder folder = {0};
    code = claim_folder(settings.data, &folder, &error);
    if (code == 0)
        code = serve(&settings, folder.identity.cluster, &error);
    data_folder_close(&folder);
    if (code < 0)
        log_error("%s", error.message);
    return code < 0 ? 1 : 0;
}
