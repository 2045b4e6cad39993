/* gfsfs-master: keeps the namespace, and tells chunkservers what to do. */
#include <inttypes.h>
#include <stdio.h>

#include "common/base/address.h"
#include "common/base/units.h"
#include "common/env/clock.h"
#include "common/env/service.h"
#include "master/api/cluster/metrics.h"
#include "master/api/cluster/self.h"
#include "master/api/security/authenticator.h"
#include "master/api/security/certificate_routes.h"
#include "master/auth/authority.h"
#include "master/auth/key_files.h"
#include "master/backup/restore.h"
#include "master/log/etcd/replay.h"
#include "master/master.h"
#include "master/metalog/mend.h"
#include "master/metalog/recover.h"
#include "master/replica.h"

enum {
    STORE_SCRUB_MS_MAX = 24 * 3600 * 1000
};

struct settings {
    const char *data;
    const char *listen;
    struct service_settings service;
    uint64_t session_timeout_ms;
    uint64_t store_reserve;
    uint64_t store_cache;
    uint64_t trash_time_ms;
    struct cluster_settings cluster;
    struct replication_settings replication;
    struct tls_settings tls;
    struct authority_settings authority;
    struct http_limits limits;
    bool metalog;
    bool recover;
    bool accept_loss;
    const char *restore;
    bool leave_etcd;
    bool rescue;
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
    {"store_cache", OPTION_SIZE, offsetof(struct settings, store_cache), "128MiB",
     .help = "memory for pages of the store; the kernel caches the rest", .max = UINT64_C(1) << 38},
    {"trash_time", OPTION_DURATION, offsetof(struct settings, trash_time_ms), "1d",
     .help = "how long a deleted file can be recovered; 0 turns the trash off", .max = INT64_MAX},
    {"metalog", OPTION_BOOL, offsetof(struct settings, metalog), "true",
     .help = "keep a single master's metadata on the chunkservers too, for --recover"},
    CLUSTER_OPTIONS(struct settings),
    REPLICATION_OPTIONS(struct settings),
    TLS_OPTIONS(struct settings),
    AUTHORITY_OPTIONS(struct settings),
    HTTP_LIMIT_OPTIONS(struct settings),
    {"leave_etcd", OPTION_BOOL, offsetof(struct settings, leave_etcd), NULL,
     .help = "make this the store of a single master again, and exit"},
    {"restore", OPTION_TEXT, offsetof(struct settings, restore), NULL,
     .help = "fill the empty data folder from this backup, and exit", .value = "FILE"},
    {"recover", OPTION_BOOL, offsetof(struct settings, recover), NULL,
     .help = "fill the empty data folder from the chunkservers, and serve; needs --credentials"},
    {"accept_loss", OPTION_BOOL, offsetof(struct settings, accept_loss), NULL,
     .help = "with --recover: go on without chunkservers that may have a newer copy"},
    {"rescue", OPTION_BOOL, offsetof(struct settings, rescue), NULL,
     .help = "print admin's credentials that last 15 minutes, and exit; the master may be running"},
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

static struct store *describe_single(void *context, struct arena *arena,
                                     struct master_status *status)
{
    (void)arena;
    const struct master *master = context;
    *status = (struct master_status){
        .role = "leader", .cluster = master->api.cluster_id, .term = master->api.term};
    return master->api.store;
}

static void collect_single(void *master, struct metrics_page *page)
{
    master_metrics_put_leader(&((struct master *)master)->api, page);
}

/* Once this has returned, a master that has its keys takes calls. */
static int start_server(const struct settings *settings, const char *listen,
                        struct http_server *server, struct own_issuer *own,
                        struct tls_keeper **keeper, struct error *error)
{
    http_server_set_limits(server, &settings->limits);
    int code =
        tls_keeper_new(&settings->tls, settings->replication.advertise, server, keeper, error);
    if (code == 0)
        code = http_server_start(server, listen, error);
    if (code < 0)
        return code;
    const struct tls_issuer issuer = certificate_own_issuer(own);
    tls_keeper_start(*keeper, &issuer);
    code = tls_keeper_ensure(*keeper, error);
    return code == -ENOKEY ? 0 : code;
}

/* A single master stops serving while it mends its store, and then begins another term. */
struct single {
    const struct settings *settings;
    struct master_folder *folder;
    char listen[ADDRESS_MAX]; /* with the port that it has got */
    struct mend_watch watch;
};

static bool wants_mending(void *context)
{
    struct single *single = context;
    return single->settings->metalog && mend_is_due(&single->watch, single->folder->store);
}

static int serve_term(struct single *single, struct master *master, struct error *error)
{
    const struct settings *settings = single->settings;
    log_info("cluster %016" PRIx64 " is at log position %" PRIu64, master->api.cluster_id,
             journal_position(master->api.journal));
    if (key_files_write(master->api.store, &master->api.authority, settings->data, error) < 0)
        log_error("%s", error->message);
    struct http_server *server = http_server_new();
    struct self self = {describe_single, collect_single, master};
    struct authenticator *authenticator = authenticator_new(&self, server);
    self_add_routes(&self, server);
    master_add_routes(master, server);
    master_start(master);
    struct own_issuer own = {&master->api.authority, &self, master->api.store, ""};
    struct tls_keeper *keeper = NULL;
    int code = start_server(settings, single->listen, server, &own, &keeper, error);
    if (code == 0) {
        g_strlcpy(single->listen, http_server_address(server), sizeof single->listen);
        code = service_run_until(&settings->service, single->listen, wants_mending, single, error);
    }
    tls_keeper_stop(keeper);
    master_stop(master);
    http_server_free(server);
    tls_keeper_free(keeper);
    authenticator_free(authenticator);
    master_free(master);
    return code;
}

static int serve_alone(const struct settings *settings, const struct master_settings *chosen,
                       struct master_folder *folder, struct error *error)
{
    if (master_folder_log(folder) != 0)
        return error_set(error, -EXDEV,
                         "%s is the store of one of several masters, so give --etcd. To go on with "
                         "it alone, stop the others, and run this once with --leave-etcd",
                         settings->data);
    if (!folder->store)
        log_info("%s is empty, so this master founds a new cluster. " EMPTY_FOLDER_ADVICE,
                 settings->data);
    int code = folder->store ? 0 : master_folder_adopt(folder, random_id(), 0, error);
    if (code < 0)
        return code;
    struct single single = {.settings = settings, .folder = folder};
    g_strlcpy(single.listen, settings->listen, sizeof single.listen);
    for (bool tried = false;; tried = true) {
        struct master *master;
        code = master_open_term(folder->store, folder->data.identity.cluster, chosen, NULL, &master,
                                error);
        if (code == 0)
            code = serve_term(&single, master, error);
        bool mendable = code < 0 && !tried && settings->metalog && mend_may_help(folder->store);
        if (code != SERVICE_BREAK && !mendable)
            return code;
        code = mend_run(folder, single.listen, error);
        if (code == -EINTR)
            return 0;
        if (code < 0)
            log_error("%s", error->message);
    }
}

static int serve_with_others(const struct settings *settings, const struct master_settings *chosen,
                             struct master_folder *folder, struct error *error)
{
    struct replica *replica;
    int code = replica_new(folder, chosen, &settings->replication, &replica, error);
    if (code < 0)
        return code;
    struct http_server *server = http_server_new();
    replica_add_routes(replica, server);
    struct own_issuer own = {&chosen->authority, replica_self(replica), folder->store, ""};
    struct tls_keeper *keeper = NULL;
    code = start_server(settings, settings->listen, server, &own, &keeper, error);
    if (code == 0) {
        replica_start(replica, http_server_address(server));
        const struct service_readiness readiness = {.check = replica_check_ready,
                                                    .context = replica};
        code = service_run_when(&settings->service, http_server_address(server), &readiness, error);
    }
    tls_keeper_stop(keeper);
    int failure = replica_stop(replica, error);
    http_server_free(server);
    tls_keeper_free(keeper);
    replica_free(replica);
    return failure < 0 ? failure : code;
}

static int leave_etcd(struct master_folder *folder, struct error *error)
{
    if (!folder->store)
        return error_set(error, -ENOENT, "%s holds no store", folder->data.path);
    struct log_point point;
    int code = replay_read_point(folder->store, &point, error);
    if (code == 0)
        code = master_folder_adopt(folder, folder->data.identity.cluster, 0, error);
    if (code == 0)
        printf("%s is now a single master's store, at log position %" PRIu64 ".\n",
               folder->data.path, point.position);
    return code;
}

static int restore(const struct settings *settings, struct error *error)
{
    struct image_head head;
    int code = restore_run(settings->data, settings->restore, &head, error);
    if (code == 0)
        printf("Restored %" PRIu64 " inodes of cluster %016" PRIx64 " into %s.\n"
               "Start the master without --restore, and then run `gfsfs fsck`.\n",
               head.inodes, head.cluster, settings->data);
    return code;
}

static int rescue(const struct settings *settings, struct error *error)
{
    SCOPED_CREDENTIALS(credentials);
    int code = key_files_rescue(settings->data, &credentials, error);
    if (code < 0)
        return code;
    g_autofree char *text = credentials_format(&credentials);
    credentials_hide_output();
    return fputs(text, stdout) < 0 || fflush(stdout) != 0
               ? error_from_errno(error, "cannot print the credentials")
               : 0;
}

/* The configuration file may have been on the lost disk, and the defaults would then purge the
 * trash early, drop copies, or want more chunkservers than there are. */
static void resume_settings(const struct former_settings *former, struct master_settings *chosen)
{
    SCOPED_ARENA(arena);
    struct settings defaults = {0};
    options_set_defaults(&table, &arena, &defaults);
    if (chosen->cluster.copies == defaults.cluster.copies &&
        former->copies != chosen->cluster.copies) {
        chosen->cluster.copies = former->copies;
        log_warning("this run keeps the cluster's `copies: %" PRIu64 "`; add that to the "
                    "configuration before the next start",
                    former->copies);
    }
    if (chosen->trash_time_ms == defaults.trash_time_ms &&
        former->trash_time_ms != chosen->trash_time_ms) {
        chosen->trash_time_ms = former->trash_time_ms;
        log_warning("this run keeps the cluster's `trash_time: %s`; add that to the "
                    "configuration before the next start",
                    units_duration_text(former->trash_time_ms).text);
    }
}

static int recover(const struct settings *settings, struct master_settings *chosen,
                   struct error *error)
{
    const struct recover_request request = {
        settings->data, settings->listen, settings->replication.credentials, settings->accept_loss};
    struct former_settings former;
    int code = recover_run(&request, &former, error);
    if (code == 0)
        resume_settings(&former, chosen);
    return code;
}

static int check_usage(const struct settings *settings, struct error *error)
{
    if (settings->accept_loss && !settings->recover)
        return error_set(error, -EINVAL, "--accept-loss goes with --recover");
    if (settings->recover && (settings->replication.etcd.urls || settings->restore ||
                              settings->leave_etcd || settings->rescue))
        return error_set(error, -EINVAL,
                         "--recover makes a single master's store, and goes with none of --etcd, "
                         "--restore, --leave-etcd and --rescue");
    if (settings->recover && !settings->replication.credentials)
        return error_set(error, -EINVAL,
                         "--recover needs --credentials, with the first admin's credentials");
    return 0;
}

static int run(const struct settings *settings, struct error *error)
{
    if (settings->rescue)
        return rescue(settings, error);
    if (settings->restore)
        return restore(settings, error);
    struct master_settings chosen = {
        settings->session_timeout_ms, settings->store_reserve, settings->cluster,
        settings->trash_time_ms,      settings->authority,     settings->metalog};
    chosen.authority.tls_off = settings->tls.mode == TLS_OFF;
    int code = authority_check(&chosen.authority, error);
    if (code == 0 && settings->recover)
        code = recover(settings, &chosen, error);
    if (code < 0)
        return code;
    const struct store_settings tending = {
        .cache_bytes = settings->store_cache,
        .reserve = settings->store_reserve,
        .scrub_interval_ms = MIN(settings->cluster.scrub_interval_ms, STORE_SCRUB_MS_MAX),
        .alone = !settings->replication.etcd.urls,
    };
    struct master_folder folder;
    code =
        master_folder_open(settings->data, settings->leave_etcd ? NULL : &tending, &folder, error);
    if (code == -E_DAMAGED && tending.alone && settings->metalog)
        log_info("if the folder cannot be put right, move it away, and use --recover");
    if (code == 0 && settings->leave_etcd)
        code = leave_etcd(&folder, error);
    else if (code == 0 && settings->replication.etcd.urls)
        code = serve_with_others(settings, &chosen, &folder, error);
    else if (code == 0)
        code = serve_alone(settings, &chosen, &folder, error);
    master_folder_close(&folder);
    return code;
}

int main(int argc, char **argv)
{
    SCOPED_ARENA(arena);
    struct settings settings = {0};
    struct error error;
    int code = options_parse(&table, argc, argv, &arena, &settings, NULL, &error);
    if (code == 0)
        code = check_usage(&settings, &error);
    if (code < 0)
        fprintf(stderr, "%s: %s\n", table.program, error.message);
    if (code != 0)
        return code == OPTIONS_DONE ? 0 : 2;

    service_begin(table.program, &settings.service);
    code = run(&settings, &error);
    if (code < 0)
        log_error("%s", error.message);
    return code < 0 ? 1 : 0;
}
