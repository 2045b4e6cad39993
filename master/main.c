/* gfsfs-master: keeps the namespace, and tells chunkservers what to do. */
#include <inttypes.h>
#include <stdio.h>

#include "common/base/address.h"
#include "common/env/clock.h"
#include "common/env/service.h"
#include "master/api/cluster/metrics.h"
#include "master/api/cluster/self.h"
#include "master/api/security/authenticator.h"
#include "master/api/security/certificate_routes.h"
#include "master/auth/authority.h"
#include "master/auth/key_files.h"
#include "master/backup/restore.h"
#include "master/master.h"
#include "master/metalog/mend.h"
#include "master/metalog/recover.h"
#include "master/replica.h"
#include "master/settings.h"

enum {
    STORE_SCRUB_MS_MAX = 24 * 3600 * 1000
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
    /* A quarter is kept for polls, heartbeats, and reading and sending. */
    unsigned threads = (unsigned)settings->max_threads;
    http_server_set_threads(server, threads, threads - threads / 4, threads / 3);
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

/* A single master stops serving while it mends its store, and then begins another term. It also
 * begins one for each step in replacing the keys. */
struct single {
    const struct settings *settings;
    struct master_folder *folder;
    char listen[ADDRESS_MAX]; /* with the port that it has got */
    struct mend_watch watch;
    struct master *master; /* of the term */
    bool for_keys;         /* that has ended */
    struct key_files key_files;
};

static void keep_key_files(struct single *single)
{
    const struct api *api = &single->master->api;
    key_files_keep(&single->key_files, api->store, &api->authority, single->settings->data);
}

static bool wants_break(void *context)
{
    struct single *single = context;
    keep_key_files(single);
    single->for_keys = master_wants_new_term(single->master);
    return single->for_keys ||
           (single->settings->metalog && mend_is_due(&single->watch, single->folder->store));
}

static void configure_single(void *context)
{
    struct single *single = context;
    const struct master_settings chosen = settings_for_term(single->settings);
    master_configure(single->master, &chosen);
}

static int serve_term(struct single *single, struct master *master, struct error *error)
{
    const struct settings *settings = single->settings;
    log_info("cluster %016" PRIx64 " is at log position %" PRIu64, master->api.cluster_id,
             journal_position(master->api.journal));
    single->master = master;
    single->key_files = (struct key_files){0};
    keep_key_files(single);
    struct http_server *server = http_server_new();
    struct self self = {describe_single, collect_single, master,
                        .configuration = settings->service.configuration};
    struct authenticator *authenticator = authenticator_new(&self, server);
    self_add_routes(&self, server);
    master_add_routes(master, server);
    master_start(master);
    struct own_issuer own = {&master->api.authority, &self, master->api.store, ""};
    struct tls_keeper *keeper = NULL;
    int code = start_server(settings, single->listen, server, &own, &keeper, error);
    if (code == 0) {
        g_strlcpy(single->listen, http_server_address(server), sizeof single->listen);
        configuration_listen(settings->service.configuration, configure_single, single);
        code = service_run_until(&settings->service, single->listen, wants_break, single, error);
        configuration_listen(settings->service.configuration, NULL, NULL);
    }
    tls_keeper_stop(keeper);
    master_stop(master);
    http_server_free(server);
    tls_keeper_free(keeper);
    authenticator_free(authenticator);
    master_free(master);
    return code;
}

static int serve_alone(const struct settings *settings, struct master_folder *folder,
                       struct error *error)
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
        const struct master_settings chosen = settings_for_term(settings);
        code = master_open_term(folder->store, folder->data.identity.cluster, &chosen, NULL,
                                &master, error);
        if (code == 0)
            code = serve_term(&single, master, error);
        bool mendable = code < 0 && !tried && settings->metalog && mend_may_help(folder->store);
        if (code != SERVICE_BREAK && !mendable)
            return code;
        code =
            code == SERVICE_BREAK && single.for_keys ? 0 : mend_run(folder, single.listen, error);
        if (code == -EINTR)
            return 0;
        if (code < 0)
            log_error("%s", error->message);
    }
}

struct several {
    const struct settings *settings;
    struct replica *replica;
};

static void configure_replica(void *context)
{
    const struct several *several = context;
    const struct master_settings chosen = settings_for_term(several->settings);
    replica_configure(several->replica, &chosen);
}

static int serve_with_others(const struct settings *settings, struct master_folder *folder,
                             struct error *error)
{
    const struct master_settings chosen = settings_for_term(settings);
    struct replica *replica;
    int code = replica_new(folder, &chosen, &settings->replication, &replica, error);
    if (code < 0)
        return code;
    struct http_server *server = http_server_new();
    replica_add_routes(replica, server);
    struct own_issuer own = {&chosen.authority, replica_self(replica), folder->store, ""};
    struct tls_keeper *keeper = NULL;
    code = start_server(settings, settings->listen, server, &own, &keeper, error);
    if (code == 0) {
        replica_start(replica, http_server_address(server));
        const struct service_readiness readiness = {.check = replica_check_ready,
                                                    .context = replica};
        struct several several = {settings, replica};
        configuration_listen(settings->service.configuration, configure_replica, &several);
        code = service_run_when(&settings->service, http_server_address(server), &readiness, error);
        configuration_listen(settings->service.configuration, NULL, NULL);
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
    uint64_t position;
    int code = master_folder_position(folder, &position, error);
    if (code == 0)
        code = master_folder_adopt(folder, folder->data.identity.cluster, 0, error);
    if (code == 0)
        printf("%s is now a single master's store, at log position %" PRIu64 ".\n",
               folder->data.path, position);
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

static int recover(struct settings *settings, struct error *error)
{
    const struct recover_request request = {
        settings->data, settings->listen, settings->replication.credentials, settings->accept_loss};
    struct former_settings former;
    int code = recover_run(&request, &former, error);
    if (code == 0)
        settings_resume(settings, &former);
    return code;
}

static int run(struct settings *settings, struct error *error)
{
    if (settings->rescue)
        return rescue(settings, error);
    if (settings->restore)
        return restore(settings, error);
    int code = authority_check(&settings->authority, error);
    if (code == 0 && settings->recover)
        code = recover(settings, error);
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
        code = serve_with_others(settings, &folder, error);
    else if (code == 0)
        code = serve_alone(settings, &folder, error);
    master_folder_close(&folder);
    return code;
}

int main(int argc, char **argv)
{
    SCOPED_ARENA(arena);
    struct settings settings = {0};
    struct error error;
    int code = settings_parse(argc, argv, &arena, &settings, &error);
    if (code < 0)
        fprintf(stderr, MASTER_PROGRAM ": %s\n", error.message);
    if (code != 0)
        return code == OPTIONS_DONE ? 0 : 2;

    settings.service.configuration = settings_follow(argc, argv, &settings);
    code = service_begin(MASTER_PROGRAM, &settings.service, &error);
    if (code == 0)
        code = run(&settings, &error);
    configuration_free(settings.service.configuration);
    if (code < 0)
        log_error("%s", error.message);
    return code < 0 ? 1 : 0;
}
