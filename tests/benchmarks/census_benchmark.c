/* The master's planning at scale, against simulated chunkservers: how long each kind of step would
 * hold the cluster's lock, and the memory that a chunk takes.
 *
 *   census_benchmark [SERVERS [CHUNKS]]        1000 and 10000000 by default
 *
 * Exits 1 if a step takes over 100 ms of CPU, or a chunk 100 bytes or more. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "common/base/log.h"
#include "common/wire/slice.h"
#include "master/chunks/census/health.h"
#include "master/chunks/census/placement.h"
#include "master/chunks/census/reports.h"
#include "master/chunks/census/space.h"
#include "master/chunks/cluster/job_orders.h"
#include "master/chunks/cluster/planner.h"
#include "master/chunks/compact/candidates.h"

enum {
    COPIES = 3,
    RACKS = 20,
    PAGE = 4096,
    SLICES = 16384,
    REPAIR_DELAY_S = 20
};

enum step {
    LOAD,
    REPORT,
    TICK,
    SURVEY,
    DISPATCH,
    JOBS,
    PLACE,
    LOCATE,
    SPACE,
    COMPACTION,
    STEPS
};

struct timing {
    uint64_t count;
    double total_ms, worst_cpu_ms, worst_wall_ms;
};

struct bench {
    struct census *census;
    uint64_t servers, chunks;
    struct timing timings[STEPS];
    struct timespec cpu, wall;
};

static double ms_since(clockid_t clock, const struct timespec *start)
{
    struct timespec now;
    clock_gettime(clock, &now);
    return (double)(now.tv_sec - start->tv_sec) * 1e3 +
           (double)(now.tv_nsec - start->tv_nsec) / 1e6;
}

static void begin(struct bench *bench)
{
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &bench->cpu);
    clock_gettime(CLOCK_MONOTONIC, &bench->wall);
}

static void end(struct bench *bench, enum step step)
{
    struct timing *timing = &bench->timings[step];
    double wall = ms_since(CLOCK_MONOTONIC, &bench->wall);
    double cpu = ms_since(CLOCK_THREAD_CPUTIME_ID, &bench->cpu);
    timing->count++;
    timing->total_ms += cpu;
    timing->worst_cpu_ms = MAX(timing->worst_cpu_ms, cpu);
    timing->worst_wall_ms = MAX(timing->worst_wall_ms, wall);
}

static double peak_memory(void)
{
    g_autofree char *status = NULL;
    INVARIANT(g_file_get_contents("/proc/self/status", &status, NULL, NULL));
    const char *line = strstr(status, "VmHWM:");
    return line ? strtod(line + strlen("VmHWM:"), NULL) * 1024 : 0;
}

static uint64_t chunk_id(uint64_t number)
{
    return (number + 1) << 24 | 0xabcdef;
}

static void plan(struct bench *bench)
{
    for (bool more = true; more;) {
        begin(bench);
        more = planner_step(bench->census);
        end(bench, SURVEY);
        begin(bench);
        more |= planner_dispatch(bench->census);
        end(bench, DISPATCH);
    }
}

static void send_heartbeat(struct bench *bench, struct server *server, struct heartbeat *heartbeat)
{
    heartbeat->boot = 1;
    heartbeat->sequence = server->sequence + 1;
    heartbeat->load = (struct server_load){.total_bytes = UINT64_C(8) << 40,
                                           .free_bytes = UINT64_C(6) << 40,
                                           .cpu = server->index % 10 / 10.0};
    begin(bench);
    reports_begin(bench->census, server, heartbeat);
    reports_take_chunks(bench->census, server, heartbeat->chunks, heartbeat->chunks_count);
    reports_end(bench->census, server, heartbeat);
    end(bench, REPORT);
}

/* Chunks come in rows of one for each server. In a row, copy K of each is K strides further on, and
 * no stride brings two copies into one rack. */
static void report_all(struct bench *bench, struct server *server)
{
    g_autofree struct chunk_report *reports = g_new(struct chunk_report, PAGE + COPIES);
    struct heartbeat page = {.page = true, .chunks = reports};
    uint64_t servers = bench->servers;
    for (uint64_t row = 0; row < bench->chunks / servers; row++) {
        uint64_t stride = (row % (servers / RACKS) * RACKS + 1 + row / 7 % 9) % servers;
        for (uint64_t k = 0; k < COPIES; k++) {
            uint64_t column = (server->index + k * (servers - stride)) % servers;
            reports[page.chunks_count++] = (struct chunk_report){
                .chunk = chunk_id(row * servers + column), .slices = SLICES, .sealed = true};
        }
        if (page.chunks_count >= PAGE) {
            page.page_to = chunk_id((row + 1) * servers) - 1;
            send_heartbeat(bench, server, &page);
            page.page_from = page.page_to + 1;
            page.chunks_count = 0;
        }
    }
    page.page_to = UINT64_MAX;
    send_heartbeat(bench, server, &page);
}

static void start_master(struct bench *bench)
{
    for (uint64_t i = 0; i < bench->servers; i++) {
        SCOPED_ARENA(arena);
        struct server_info info = {.id = i + 1,
                                   .address = arena_printf(&arena, "server%d:7701", (int)i),
                                   .rack = arena_printf(&arena, "rack%d", (int)(i % RACKS))};
        server_put(bench->census, &info);
    }
    const uint64_t length = (uint64_t)SLICES * SLICE_PAYLOAD;
    const struct chunk_row row = {.sealed = true, .length = length, .live = length};
    for (uint64_t first = 0; first < bench->chunks; first += 1024) {
        begin(bench);
        for (uint64_t i = first; i < MIN(first + 1024, bench->chunks); i++)
            chunk_update(bench->census, chunk_id(i), &row);
        end(bench, LOAD);
    }
    for (uint64_t i = 0; i < bench->servers; i++) {
        report_all(bench, server_at(bench->census, i));
        begin(bench);
        planner_step(bench->census);
        end(bench, SURVEY);
    }
    plan(bench);
}

/* One second, in which every server from `first_up` on does all of its jobs. */
static void run_second(struct bench *bench, uint64_t first_up)
{
    begin(bench);
    planner_advance(bench->census, 1000);
    end(bench, TICK);
    plan(bench);
    for (uint64_t i = first_up; i < bench->servers; i++) {
        SCOPED_ARENA(arena);
        struct server *server = server_at(bench->census, i);
        struct heartbeat_reply reply = {0};
        struct heartbeat heartbeat = {0};
        begin(bench);
        job_orders_collect(bench->census, server, &arena, &reply);
        end(bench, JOBS);
        for (const struct job *job = reply.jobs; job < reply.jobs + reply.jobs_count; job++) {
            *ARENA_PUSH(&arena, heartbeat.chunks) =
                (struct chunk_report){.chunk = job->chunk,
                                      .slices = job->slices,
                                      .sealed = true,
                                      .sha256 = {arena_alloc(&arena, 32), 32},
                                      .gone = strcmp(job->kind, "delete") == 0};
            ARENA_PUSH(&arena, heartbeat.outcomes)->id = job->id;
        }
        send_heartbeat(bench, server, &heartbeat);
    }
}

static void serve_requests(struct bench *bench)
{
    for (uint64_t i = 0; i < 1000; i++) {
        struct holders holders;
        struct space space;
        begin(bench);
        INVARIANT(placement_choose_chain(bench->census, &(struct op_allocate){0}, &holders, NULL) ==
                  0);
        end(bench, PLACE);
        begin(bench);
        for (uint64_t j = 0; j < 1024; j++) {
            struct chunk *chunk =
                chunk_find(bench->census, chunk_id((i * 1024 + j) % bench->chunks));
            INVARIANT(health_readers(bench->census, chunk, holders.servers) == COPIES);
        }
        end(bench, LOCATE);
        begin(bench);
        space_measure(bench->census, &space);
        end(bench, SPACE);
    }
    struct candidates candidates;
    candidates_init(&candidates);
    for (size_t shard = 0; shard < CENSUS_SHARDS; shard++) {
        begin(bench);
        candidates_gather(&candidates, bench->census, shard);
        end(bench, COMPACTION);
    }
    candidates_clear(&candidates);
}

static void lose_a_server(struct bench *bench)
{
    struct census *census = bench->census;
    uint64_t held = server_at(census, 0)->copies;
    for (int second = 0; second < REPAIR_DELAY_S; second++)
        run_second(bench, 1);
    while (census->health[HEALTH_OK] < bench->chunks)
        run_second(bench, 1);
    INVARIANT(census->work.copied_chunks == held);
    printf("lost a server: %" G_GUINT64_FORMAT " copies replaced\n", held);
    report_all(bench, server_at(census, 0));
    while (census->work.dropped_copies < held)
        run_second(bench, 0);
    printf("it came back: %" G_GUINT64_FORMAT " surplus copies dropped\n",
           census->work.dropped_copies);
}

static bool print_timings(const struct bench *bench)
{
    static const char *const names[STEPS] = {
        "take 1,024 rows", "take a heartbeat",   "review the servers", "visit chunks",
        "start transfers", "hand out jobs",      "choose a chain",     "locate 1,024 chunks",
        "sum up space",    "look for dead bytes"};
    bool quick = true;
    printf("%-20s %9s %12s %14s %15s\n", "step", "count", "mean CPU ms", "worst CPU ms",
           "worst wall ms");
    for (size_t i = 0; i < STEPS; i++) {
        const struct timing *timing = &bench->timings[i];
        printf("%-20s %9" G_GUINT64_FORMAT " %12.3f %14.2f %15.2f\n", names[i], timing->count,
               timing->total_ms / (double)timing->count, timing->worst_cpu_ms,
               timing->worst_wall_ms);
        quick &= timing->worst_cpu_ms <= 100;
    }
    return quick;
}

int main(int argc, char **argv)
{
    struct bench bench = {.servers = argc > 1 ? strtoull(argv[1], NULL, 10) : 1000,
                          .chunks = argc > 2 ? strtoull(argv[2], NULL, 10) : 10000000};
    if (bench.servers == 0 || bench.servers > SERVERS_MAX || bench.servers % RACKS != 0 ||
        bench.chunks == 0 || bench.chunks % bench.servers != 0) {
        fprintf(stderr, "usage: %s [SERVERS [CHUNKS]], multiples of %d and of SERVERS\n", argv[0],
                RACKS);
        return 2;
    }
    setvbuf(stdout, NULL, _IOLBF, 0);
    log_open("census_benchmark", LOG_LEVEL_ERROR, LOG_TARGET_STDERR);
    double memory_before = peak_memory();
    bench.census = census_new(&(struct cluster_settings){.copies = COPIES,
                                                         .min_copies = 2,
                                                         .chunk_size = SLICES * SLICE_SIZE,
                                                         .heartbeat_interval_ms = 1000,
                                                         .dead_time_ms = 15000,
                                                         .repair_delay_ms = REPAIR_DELAY_S * 1000,
                                                         .repair_rate = 64 << 20,
                                                         .rebalance_percent = 20,
                                                         .weight_space = 0.4,
                                                         .weight_cpu = 0.25},
                              1);
    start_master(&bench);
    INVARIANT(bench.census->health[HEALTH_OK] == bench.chunks);
    serve_requests(&bench);
    lose_a_server(&bench);
    double bytes = (peak_memory() - memory_before) / (double)bench.chunks;
    bool quick = print_timings(&bench);
    printf("peak memory: %.1f bytes a chunk\n", bytes);
    census_free(bench.census);
    return quick && bytes < 100 ? 0 : 1;
}
