#include "master/settings.h"

#include <inttypes.h>

#include "common/base/address.h"
#include "common/base/units.h"
#include "master/auth/authority.h"

static const struct option_spec options[] = {
    {"data", OPTION_TEXT, offsetof(struct settings, data), NULL,
     .help = "the folder of the master's store", .value = "DIR", .required = true},
    {"listen", OPTION_TEXT, offsetof(struct settings, listen),
     "127.0.0.1:" G_STRINGIFY(DEFAULT_MASTER_PORT),
     .help = "where to serve; port 0 picks a free one", .value = "HOST:PORT"},
    {"session_timeout", OPTION_DURATION, offsetof(struct settings, session_timeout_ms), "30s",
     .help = "how long a mount may be silent, or keep others waiting, before its session ends",
     .min = 100, .max = 3600000},
    {"max_leases", OPTION_NUMBER, offsetof(struct settings, max_leases), "1500000",
     .help = "how many inodes all mounts together may cache; each takes about 100 bytes here",
     .min = 16, .max = UINT32_MAX, .live = true},
    {"store_reserve", OPTION_SIZE, offsetof(struct settings, store_reserve), "16MiB",
     .help = "disk space claimed ahead, so that deleting works on a full disk",
     .max = UINT64_C(1) << 40},
    {"store_cache", OPTION_SIZE, offsetof(struct settings, store_cache), "128MiB",
     .help = "memory for pages of the store; the kernel caches the rest", .max = UINT64_C(1) << 38},
    {"trash_time", OPTION_DURATION, offsetof(struct settings, trash_time_ms), "1d",
     .help = "how long a deleted file can be recovered; 0 turns the trash off", .max = INT64_MAX,
     .live = true},
    {"metalog", OPTION_BOOL, offsetof(struct settings, metalog), "true",
     .help = "keep a single master's metadata on the chunkservers too, for --recover"},
    CLUSTER_OPTIONS(struct settings),
    REPLICATION_OPTIONS(struct settings),
    TLS_OPTIONS(struct settings),
    AUTHORITY_OPTIONS(struct settings),
    HTTP_LIMIT_OPTIONS(struct settings),
    {"max_threads", OPTION_NUMBER, offsetof(struct settings, max_threads), "64",
     .help = "threads that serve requests; one mount gets up to a third", .min = 16, .max = 4096},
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
    .program = MASTER_PROGRAM,
    .usage = "--data DIR [OPTION]...",
    .summary = "Keeps the namespace of a gfsfs cluster, and directs its chunkservers.",
    .example = "gfsfs-master --data /var/lib/gfsfs/master --listen 0.0.0.0:7700",
    .options = options,
    .option_count = G_N_ELEMENTS(options),
    .configurable = true,
};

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

int settings_parse(int argc, char **argv, struct arena *arena, struct settings *settings,
                   struct error *error)
{
    int code = options_parse(&table, argc, argv, arena, settings, NULL, error);
    return code ? code : check_usage(settings, error);
}

static int read_again(const struct configuration_source *source, struct arena *arena,
                      void *settings, struct error *error)
{
    int code = settings_parse(source->argc, source->argv, arena, settings, error);
    return code ? code : authority_check(&((struct settings *)settings)->authority, error);
}

struct configuration *settings_follow(int argc, char **argv, struct settings *settings)
{
    const struct configuration_source source = {&table, sizeof *settings, read_again, argc, argv,
                                                NULL};
    return configuration_new(&source, settings);
}

/* The configuration file may have been on the lost disk, and the defaults would then purge the
 * trash early, drop copies, or want more chunkservers than there are. */
void settings_resume(struct settings *settings, const struct former_settings *former)
{
    SCOPED_ARENA(arena);
    struct settings defaults = {0};
    options_set_defaults(&table, &arena, &defaults);
    if (settings->cluster.copies == defaults.cluster.copies &&
        former->copies != settings->cluster.copies) {
        settings->cluster.copies = former->copies;
        log_warning("this run keeps the cluster's `copies: %" PRIu64 "`; add that to the "
                    "configuration before the next start",
                    former->copies);
    }
    if (settings->trash_time_ms == defaults.trash_time_ms &&
        former->trash_time_ms != settings->trash_time_ms) {
        settings->trash_time_ms = former->trash_time_ms;
        log_warning("this run keeps the cluster's `trash_time: %s`; add that to the "
                    "configuration before the next start",
                    units_duration_text(former->trash_time_ms).text);
    }
}

struct master_settings settings_for_term(const struct settings *settings)
{
    struct master_settings chosen = {.session_timeout_ms = settings->session_timeout_ms,
                                     .max_leases = settings->max_leases,
                                     .store_reserve = settings->store_reserve,
                                     .cluster = settings->cluster,
                                     .trash_time_ms = settings->trash_time_ms,
                                     .authority = settings->authority,
                                     .metalog = settings->metalog,
                                     .max_threads = settings->max_threads,
                                     .configuration = settings->service.configuration};
    chosen.authority.tls_off = settings->tls.mode == TLS_OFF;
    return chosen;
}
