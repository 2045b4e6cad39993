/* gfsfs-chunkd: stores chunks, serves them, and does what the master asks. */
#include <stdio.h>

#include "chunkd/api/data_routes.h"
#include "chunkd/api/gatherer.h"
#include "chunkd/api/metrics.h"
#include "chunkd/api/reporter.h"
#include "chunkd/jobs/disk_monitor.h"
#include "chunkd/jobs/disk_mover.h"
#include "chunkd/jobs/stop_guard.h"
#include "common/env/clock.h"

#define PROGRAM "gfsfs-chunkd"

/* A boot or an upgrade waits for the start, so it must not last as long as the master is away. */
enum {
    JOIN_PATIENCE_MS = 30000
};

static int check_joined(void *context, struct error *obstacle)
{
    const struct chunkd *chunkd = context;
    if (chunkd->heard)
        return 0;
    return error_set(obstacle, -E_UNREACHABLE,
                     "no master at %s has taken this chunkserver in; the log says why",
                     chunkd->settings->master);
}

static int run_until_signal(struct chunkd *chunkd, struct stop_guard *guard, const char *bound,
                            struct error *error)
{
    char address[ADDRESS_MAX];
    chunkd_settings_address(chunkd->settings, bound, address);
    stop_guard_listen(guard, bound);
    disk_monitor_start(&chunkd->monitor);
    chunkd->disk_keeper = disk_keeper_start(&chunkd->monitor);
    struct disk_mover mover = {.server = &chunkd->jobs, .orders = &chunkd->monitor.orders};
    disk_mover_start(&mover);
    const struct service_readiness readiness = {check_joined, chunkd, JOIN_PATIENCE_MS};
    struct reporter *reporter;
    int code = reporter_start(chunkd, address, &reporter, error);
    if (code == 0) {
        stop_guard_serve(guard);
        code = service_run_when(&chunkd->settings->service, bound, &readiness, error);
        stop_guard_arm(guard, code, error);
        int refusal = reporter_stop(reporter, error);
        code = refusal ? refusal : code;
    }
    stop_guard_arm(guard, code, error);
    wakeup_stop(&chunkd->stopping);
    disk_keeper_stop(chunkd->disk_keeper);
    disk_mover_join(&mover);
    disk_monitor_join(&chunkd->monitor);
    return code;
}

static int serve(const struct chunkd_settings *settings, struct error *error)
{
    struct chunkd chunkd = {.settings = settings, .boot = random_id()};
    struct stop_guard *guard = stop_guard_start(settings, &chunkd.store);
    int code = chunk_store_open(settings, &chunkd.store, error);
    if (code) {
        stop_guard_free(guard);
        return code;
    }
    wakeup_init(&chunkd.stopping);
    chunkd.transfers = transfers_new(chunkd.store, settings);
    chunkd.popularity = popularity_new();
    chunkd.terms = terms_new();
    chunkd.http = http_client_new();
    chunkd.gatherer = gatherer_new(&chunkd);
    chunkd.unpackers = frame_unpackers_new();
    chunkd.jobs = (struct job_context){.store = chunkd.store,
                                       .http = chunkd.http,
                                       .terms = chunkd.terms,
                                       .stopping = &chunkd.stopping,
                                       .traffic = &chunkd.traffic};
    chunkd.monitor = (struct disk_monitor){
        .store = chunkd.store, .stopping = &chunkd.stopping, .settings = settings};
    struct http_server *server = http_server_new();
    data_routes_add(server, &chunkd);
    http_server_add_metrics(server, PROGRAM,
                            (struct metrics_source){chunkd_metrics_collect, &chunkd});
    http_server_set_limits(server, &settings->limits);
    code = tls_keeper_new(&settings->tls, settings->advertise, server, &chunkd.keeper, error);
    if (code == 0)
        code = master_link_new(chunkd.http, settings->master, &chunkd.link, error);
    if (code == 0)
        code = http_server_start(server, settings->listen, error);
    if (code == 0)
        code = run_until_signal(&chunkd, guard, http_server_address(server), error);
    stop_guard_arm(guard, code, error);
    http_server_free(server);
    tls_keeper_free(chunkd.keeper);
    gatherer_free(chunkd.gatherer);
    frame_unpackers_free(chunkd.unpackers);
    if (chunkd.link)
        master_link_free(chunkd.link);
    http_client_free(chunkd.http);
    terms_free(chunkd.terms);
    transfers_free(chunkd.transfers);
    popularity_free(chunkd.popularity);
    wakeup_destroy(&chunkd.stopping);
    chunk_store_settle(chunkd.store);
    stop_guard_forget_store(guard);
    chunk_store_close(chunkd.store);
    stop_guard_free(guard);
    return code;
}

int main(int argc, char **argv)
{
    SCOPED_ARENA(arena);
    struct chunkd_settings settings = {0};
    struct error error;
    int code = chunkd_settings_parse(argc, argv, &arena, &settings, &error);
    if (code == OPTIONS_DONE)
        return 0;
    if (code) {
        fprintf(stderr, PROGRAM ": %s\n", error.message);
        return 2;
    }
    settings.service.configuration = chunkd_settings_follow(argc, argv, &settings);
    code = service_begin(PROGRAM, &settings.service, &error);
    if (code == 0)
        code = serve(&settings, &error);
    configuration_free(settings.service.configuration);
    if (code)
        log_error("%s", error.message);
    return code ? 1 : 0;
}
