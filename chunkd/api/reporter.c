#include "chunkd/api/reporter.h"

#include <signal.h>
#include <string.h>
#include <unistd.h>

#include "chunkd/api/certificate.h"
#include "chunkd/api/metalog_keeper.h"
#include "chunkd/base/machine.h"
#include "chunkd/jobs/disk_monitor.h"
#include "chunkd/jobs/job_pool.h"
#include "common/env/clock.h"
#include "common/env/thread.h"
#include "common/rpc/master_link.h"
#include "common/wire/member.h"

enum {
    PAGE_CHUNKS = 2048,
    GAP_MS = 10, /* between two heartbeats, so that news comes in batches */
    DEFAULT_INTERVAL_MS = 1000,
    RETRY_MS_MAX = 500,
    FULL_REPORT_INTERVALS = 600,
    LEAVING_MS = 1000,
    LINK_FACTOR = 5, /* a link has this many times slow_time, since it may span a continent */
};

/* Used by its thread alone, while that runs. */
struct reporter {
    struct chunkd *chunkd;
    struct master_link *link;
    struct certificate_source source; /* the keeper's thread reads it too */
    struct job_pool *jobs;
    struct metalog_keeper *metalog;
    pthread_t thread;
    char address[ADDRESS_MAX];
    struct machine_meter meter;
    uint64_t sequence, term;
    uint64_t call_again_ms; /* as in the latest reply */
    uint64_t configured;    /* the generation of the settings that the master has */
    bool paging;
    uint64_t page_from;
    uint64_t paged_ms; /* when the last full report ended */
    bool backlog;      /* changes did not fit in the last heartbeat */
    int trouble_code;  /* of the last heartbeat; a run of the same failure is logged once */
    struct error trouble;
    bool behind;

    struct yardstick disk_yardstick;
    uint64_t reviewed_ms;
    struct verdict own_link;
    uint64_t round_trip_us; /* of the latest heartbeat that was short */
    uint64_t timed_ms;      /* and when that was */
};

static uint64_t interval_of(const struct reporter *reporter)
{
    uint64_t interval_ms = reporter->chunkd->monitor.orders.heartbeat_interval_ms;
    return interval_ms ? MIN(interval_ms, UINT32_MAX) : DEFAULT_INTERVAL_MS;
}

/* The time since `*since_ms`, which it renews. A pause of the whole server counts for little. */
static uint64_t time_run(const struct reporter *reporter, uint64_t *since_ms)
{
    uint64_t now_ms = clock_ms(), elapsed_ms = *since_ms ? now_ms - *since_ms : 0;
    *since_ms = now_ms;
    return MIN(elapsed_ms, interval_of(reporter) + CALLER_CHECK_MS);
}

static void describe_server(struct reporter *reporter, struct arena *arena, struct heartbeat *beat)
{
    struct chunkd *chunkd = reporter->chunkd;
    const struct chunkd_settings *settings = chunkd->settings;
    struct disk_set *disks = &chunkd->store->disks;
    *beat = (struct heartbeat){.protocol = PROTOCOL_VERSION,
                               .cluster = disks->cluster,
                               .server = {.id = disks->server,
                                          .address = reporter->address,
                                          .host = settings->host,
                                          .rack = settings->rack,
                                          .zone = settings->zone},
                               .boot = chunkd->boot,
                               .sequence = ++reporter->sequence,
                               .position = disks->position,
                               .fresh = settings->accept_empty,
                               .chunk_format = CHUNK_FORMAT_NEWEST,
                               .labels = settings->labels.items,
                               .labels_count = settings->labels.items_count,
                               .certified = reporter->source.certified,
                               .load = machine_measure(&reporter->meter, &chunkd->traffic)};
    beat->load.queue = transfers_count(chunkd->transfers);
    beat->load.round_trip_us = reporter->round_trip_us;
    beat->load.slow_link = reporter->own_link.slow;
    metalog_keeper_report(reporter->metalog, arena, beat);
    beat->disk_outcome = disk_keeper_outcome(chunkd->disk_keeper, arena);
    for (size_t i = 0; i < disks->count; i++) {
        if (!disk_set_shows(disks, &disks->disks[i]))
            continue;
        struct disk_report *disk = ARENA_PUSH(arena, beat->disks);
        disk_describe(&disks->disks[i], arena, disk);
        disk_add_reserve(&disks->disks[i], &beat->load);
        beat->load.total_bytes += disk->total_bytes;
        beat->load.free_bytes += disk->free_bytes;
        beat->load.chunks += disk->chunks;
    }
}

/* Outcomes are gathered first, so that each goes with or after the change that it made. So are the
 * deletes, or one that ends in between would leave its copy listed as one that is here to stay. */
static void add_news(struct reporter *reporter, struct arena *arena, struct heartbeat *beat)
{
    beat->page = reporter->paging;
    beat->page_from = reporter->paging ? reporter->page_from : 0;
    popularity_report(reporter->chunkd->popularity, arena, beat);
    job_pool_report(reporter->jobs, arena, beat);
    g_autoptr(GHashTable) deletes = job_pool_list_deletes(reporter->jobs);
    reporter->backlog =
        !chunk_index_report(reporter->chunkd->store->index, PAGE_CHUNKS, arena, beat);
    for (size_t i = 0; i < beat->chunks_count; i++)
        beat->chunks[i].condemned = g_hash_table_contains(deletes, &beat->chunks[i].chunk);
    if (reporter->backlog)
        beat->outcomes_count = 0;
}

static void start_full_report(struct reporter *reporter)
{
    reporter->paging = true;
    reporter->page_from = 0;
}

static void mark_reported(struct reporter *reporter, const struct heartbeat *beat)
{
    chunk_index_reported(reporter->chunkd->store->index);
    job_pool_reported(reporter->jobs, beat);
    if (beat->page) {
        reporter->paging = beat->page_to != UINT64_MAX;
        reporter->page_from = beat->page_to + 1;
        reporter->paged_ms = clock_ms();
    }
}

static void take_jobs(struct reporter *reporter, const struct heartbeat_reply *reply)
{
    struct disk_set *disks = &reporter->chunkd->store->disks;
    bool behind = reply->position < disks->position;
    if (behind && !reporter->behind)
        log_error("the master is at position %" PRIu64 ", behind the %" PRIu64
                  " that this server has seen; its jobs are refused",
                  reply->position, disks->position);
    reporter->behind = behind;
    if (!behind) {
        disks->position = reply->position;
        disks->secured = MAX(disks->secured, reply->metalog_secured);
    }
    for (size_t i = 0; i < reply->jobs_count; i++)
        job_pool_submit(reporter->jobs, &reply->jobs[i],
                        behind ? "the master is behind what this chunkserver has seen" : NULL);
}

static void obey(struct reporter *reporter, const struct heartbeat_reply *reply)
{
    struct chunkd *chunkd = reporter->chunkd;
    if (!chunkd->store->joined.stopped) {
        chunk_store_join(chunkd->store, reply->cluster);
        log_info("joined cluster %016" PRIx64 " as chunkserver %016" PRIx64, reply->cluster,
                 chunkd->store->disks.server);
        wakeup_signal(&chunkd->store->news);
    } else if (reply->term != reporter->term) {
        /* The new master has not planned around the old one's deletes. */
        job_pool_abandon(reporter->jobs);
        start_full_report(reporter);
    }
    reporter->term = reply->term;
    reporter->source.keys = reply->keys;
    reporter->call_again_ms = reply->call_again_ms;
    struct disk_orders *orders = &chunkd->monitor.orders;
    orders->heartbeat_interval_ms = reply->heartbeat_interval_ms;
    orders->scrub_interval_ms = reply->scrub_interval_ms;
    orders->slow_us = reply->pace.slow_us;
    orders->trials = reply->pace.trials;
    reporter->disk_yardstick = (struct yardstick){reply->pace.slow_us, reply->pace.usual_delay_us};
    chunkd->jobs.hurried = reply->call_again_ms != 0;
    chunkd->jobs.repair_rate = reply->repair_rate;
    chunkd->jobs.zone_rate = reply->zone_rate;
    if (reply->want_report)
        start_full_report(reporter);
    take_jobs(reporter, reply);
    if (reply->disk_order)
        disk_keeper_obey(chunkd->disk_keeper, reply->disk_order);
    popularity_obey(chunkd->popularity, reply);
    metalog_keeper_obey(reporter->metalog, reporter->behind ? &(struct heartbeat_reply){0} : reply);
}

static void judge_link(struct reporter *reporter, const struct heartbeat *beat,
                       const struct heartbeat_reply *reply, uint64_t took_us)
{
    if (beat->chunks_count + reply->jobs_count >= PAGE_CHUNKS / 8)
        return;
    took_us -= MIN(took_us, reply->pace.held_us);
    reporter->round_trip_us =
        verdict_own_delay_us(took_us, beat->load.network_rate / 1000 * (took_us / 1000));
    struct yardstick yardstick = {reply->pace.slow_us * LINK_FACTOR,
                                  reply->pace.usual_round_trip_us};
    if (verdict_weigh(&reporter->own_link, yardstick, reporter->round_trip_us,
                      time_run(reporter, &reporter->timed_ms)))
        log_write(reporter->own_link.slow ? LOG_LEVEL_WARNING : LOG_LEVEL_INFO,
                  "this server's link is %s", reporter->own_link.slow ? "slow" : "no longer slow");
    reporter->chunkd->slow_link = reporter->own_link.slow;
}

static int send_heartbeat(struct reporter *reporter, bool leaving, const struct caller *caller,
                          struct error *error)
{
    SCOPED_ARENA(arena);
    struct heartbeat beat;
    struct heartbeat_reply reply;
    describe_server(reporter, &arena, &beat);
    add_news(reporter, &arena, &beat);
    beat.leaving = leaving;
    struct configuration *configuration = reporter->chunkd->settings->service.configuration;
    uint64_t generation = configuration_generation(configuration);
    if (generation != reporter->configured || (beat.page && beat.page_from == 0))
        beat.config = member_describe(configuration, &arena);
    struct master_call call = {route_heartbeat(), &beat, &reply, &arena, 0};
    uint64_t sent_ms = clock_ms(), sent_us = metrics_now_us();
    int code = master_link_try(reporter->link, &call, caller, error);
    uint64_t took_us = metrics_now_us() - sent_us;
    if (code || leaving)
        return code;
    if (reply.cluster == 0)
        return error_set(error, -EPROTO, "the master's reply names no cluster");
    if (beat.cluster && beat.cluster != reply.cluster)
        return error_set(error, -E_WRONG_CLUSTER,
                         "the master is of cluster %016" PRIx64 ", not %016" PRIx64, reply.cluster,
                         beat.cluster);
    code = terms_learn(reporter->chunkd->terms, reply.term, &reply.grant_key, sent_ms, error);
    if (code)
        return code;
    reporter->configured = generation;
    mark_reported(reporter, &beat);
    obey(reporter, &reply);
    judge_link(reporter, &beat, &reply, took_us);
    return 0;
}

static bool is_in_wrong_cluster(const struct reporter *reporter)
{
    return reporter->trouble_code == -E_WRONG_CLUSTER && !reporter->chunkd->store->joined.stopped;
}

static void note_result(struct reporter *reporter, int code, const struct error *error)
{
    bool is_new = code != reporter->trouble_code;
    reporter->trouble_code = code;
    reporter->chunkd->heard = code == 0;
    if (code) {
        reporter->trouble = *error;
        metalog_keeper_obey(reporter->metalog, NULL);
    }
    if (is_in_wrong_cluster(reporter))
        kill(getpid(), SIGTERM);
    else if (is_new && code == 0)
        log_info("the master answers again");
    else if (is_new && (code == -E_UNREACHABLE || code == -E_BUSY))
        log_warning("waiting for the master: %s", error->message);
    else if (is_new && (code == -E_TLS || code == -E_UNTRUSTED))
        log_error("cannot join the cluster: %s", error->message);
    else if (is_new && code != -EINTR)
        log_error("the master refuses this chunkserver: %s", error->message);
}

/* Returns whether the server is stuck. */
static bool review_disks(struct reporter *reporter)
{
    struct disk_monitor *monitor = &reporter->chunkd->monitor;
    disk_monitor_review(monitor, reporter->disk_yardstick,
                        time_run(reporter, &reporter->reviewed_ms));
    job_pool_review(reporter->jobs);
    return monitor->stuck;
}

/* A server whose disks all hang is as good as down. Silence tells the master so, and readers then
 * wait for copies that it alone has. */
static bool await_disks(struct reporter *reporter)
{
    struct chunkd *chunkd = reporter->chunkd;
    if (!review_disks(reporter))
        return true;
    log_error("a disk has not answered for %" PRIu64 " ms, and no other does: no heartbeats are "
              "sent until one answers",
              chunkd->settings->disk_timeout_ms);
    while (review_disks(reporter))
        if (!wakeup_sleep(&chunkd->store->news, clock_ms() + CALLER_CHECK_MS))
            return false;
    log_info("the disks answer again");
    return true;
}

/* Nobody must be sent to a chunkserver that cannot take their calls. */
static int check_callable(struct reporter *reporter, struct error *error)
{
    if (reporter->chunkd->settings->tls.mode == TLS_OFF)
        return certificate_check_unneeded(&reporter->source, reporter->address, error);
    return tls_keeper_ensure(reporter->chunkd->keeper, error);
}

static void *report_loop(void *context)
{
    struct reporter *reporter = context;
    struct wakeup *news = &reporter->chunkd->store->news;
    struct caller caller = wakeup_caller(news);
    uint64_t retry_ms = GAP_MS;
    while (!news->stopped && !is_in_wrong_cluster(reporter) && await_disks(reporter)) {
        uint64_t sent_ms = clock_ms();
        struct error error;
        int code = check_callable(reporter, &error);
        if (code == 0)
            code = send_heartbeat(reporter, false, &caller, &error);
        note_result(reporter, code, &error);
        uint64_t interval_ms = interval_of(reporter);
        if (code) {
            retry_ms = MIN(retry_ms * 2, MIN(interval_ms, RETRY_MS_MAX));
            wakeup_sleep(news, clock_ms() + retry_ms - random_id() % (retry_ms / 2 + 1));
            continue;
        }
        retry_ms = GAP_MS;
        if (!reporter->paging && sent_ms > reporter->paged_ms + interval_ms * FULL_REPORT_INTERVALS)
            start_full_report(reporter);
        if (reporter->call_again_ms)
            interval_ms = MIN(interval_ms, reporter->call_again_ms);
        if (!reporter->paging && !reporter->backlog)
            wakeup_wait(news, sent_ms + interval_ms);
        wakeup_sleep(news, sent_ms + GAP_MS);
    }
    return NULL;
}

int reporter_start(struct chunkd *chunkd, const char *address, struct reporter **started,
                   struct error *error)
{
    struct master_link *link = chunkd->link;
    const struct keyring_wish wish = {.given = chunkd->settings->credentials, .server = true};
    int code = master_link_use_credentials(link, &wish, error);
    if (code)
        return code;
    struct reporter *reporter = *started = g_new(struct reporter, 1);
    *reporter = (struct reporter){
        .chunkd = chunkd, .link = link, .jobs = job_pool_new(&chunkd->jobs), .paging = true};
    g_strlcpy(reporter->address, address, sizeof reporter->address);
    reporter->source = (struct certificate_source){
        .http = chunkd->http, .link = link, .caller = wakeup_caller(&chunkd->store->news)};
    const struct tls_issuer issuer = certificate_issuer(&reporter->source);
    tls_keeper_start(chunkd->keeper, &issuer);
    reporter->metalog = metalog_keeper_start(chunkd, link);
    thread_start(&reporter->thread, report_loop, reporter);
    return 0;
}

int reporter_stop(struct reporter *reporter, struct error *error)
{
    struct chunk_store *store = reporter->chunkd->store;
    wakeup_stop(&store->news);
    pthread_join(reporter->thread, NULL);
    tls_keeper_stop(reporter->chunkd->keeper);
    int code = 0;
    struct error ignored;
    if (is_in_wrong_cluster(reporter))
        code = error_set(error, -E_WRONG_CLUSTER,
                         "%s belongs to another cluster, or the credentials do: %s",
                         store->disks.disks[0].path, reporter->trouble.message);
    else if (store->joined.stopped)
        send_heartbeat(reporter, true, &(struct caller){.deadline_ms = clock_ms() + LEAVING_MS},
                       &ignored);
    metalog_keeper_stop(reporter->metalog);
    job_pool_free(reporter->jobs);
    g_free(reporter);
    return code;
}
