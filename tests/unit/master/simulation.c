#include "simulation.h"

#include <setjmp.h>
#include <stdarg.h>
#include <string.h>

#include <cmocka.h>

#include "common/base/log.h"
#include "common/wire/slice.h"
#include "master/chunks/census/jobs.h"
#include "master/chunks/census/reports.h"
#include "master/chunks/cluster/job_orders.h"
#include "master/chunks/cluster/planner.h"

enum {
    TICK_MS = 1000,
    TRUE_CONTENT = 1
};

int sim_setup(void **state)
{
    struct sim *sim = *state = g_new0(struct sim, 1);
    log_open("test", LOG_LEVEL_ERROR, LOG_TARGET_STDERR);
    sim->settings = (struct cluster_settings){.copies = 3,
                                              .min_copies = 2,
                                              .chunk_size = SIM_SLICES * SLICE_SIZE,
                                              .heartbeat_interval_ms = TICK_MS,
                                              .dead_time_ms = 8 * TICK_MS,
                                              .repair_delay_ms = SIM_REPAIR_DELAY * TICK_MS,
                                              .repair_rate = 4 * SIM_SLICES * SLICE_SIZE,
                                              .gc_delay_ms = SIM_GC_DELAY * TICK_MS,
                                              .compaction = true,
                                              .seal_time_ms = 100 * TICK_MS,
                                              .weight_space = 0.40,
                                              .weight_cpu = 0.25,
                                              .weight_memory = 0.15,
                                              .weight_network = 0.10,
                                              .weight_load = 0.10};
    sim->census = census_new(&sim->settings, 1);
    sim->transfers = g_array_new(false, false, sizeof(uint64_t));
    return 0;
}

int sim_teardown(void **state)
{
    struct sim *sim = *state;
    for (size_t i = 0; i < sim->server_count; i++)
        g_array_unref(sim->servers[i].outcomes);
    g_array_unref(sim->transfers);
    census_free(sim->census);
    arena_free(&sim->arena);
    g_free(sim);
    return 0;
}

struct sim_server *sim_add_server(struct sim *sim, const char *host, const char *rack,
                                  const char *zone)
{
    struct sim_server *server = &sim->servers[sim->server_count++];
    server->info = (struct server_info){
        .id = sim->server_count,
        .address = arena_printf(&sim->arena, "%zu:7701", sim->server_count),
        .host = host ? host : arena_printf(&sim->arena, "host%zu", sim->server_count),
        .rack = rack,
        .zone = zone};
    server->load = (struct server_load){.total_bytes = 2 << 29, .free_bytes = 1 << 29};
    server->outcomes = g_array_new(false, false, sizeof(struct job_outcome));
    sim_restart_server(server);
    server_put(sim->census, &server->info);
    sim_heartbeat(sim, server);
    return server;
}

void sim_add_hosts(struct sim *sim, size_t count)
{
    for (size_t i = 0; i < count; i++)
        sim_add_server(sim, NULL, "", "");
}

struct server *sim_known(const struct sim *sim, const struct sim_server *server)
{
    return server_find(sim->census, server->info.id);
}

void sim_restart_server(struct sim_server *server)
{
    server->up = server->listing = true;
    server->boot++;
    g_array_set_size(server->outcomes, 0);
    for (size_t i = 0; i < SIM_CHUNKS_MAX; i++)
        server->copies[i].damage_known = server->copies[i].news = false;
}

void sim_restart_master(struct sim *sim)
{
    uint64_t seed = sim->census->next_job + 1000;
    census_free(sim->census);
    sim->census = census_new(&sim->settings, seed);
    for (size_t i = 0; i < sim->server_count; i++)
        server_put(sim->census, &sim->servers[i].info);
    places_learn(sim->census, policy_row_number(sim->allocate.policy), &sim->policy);
    for (uint64_t id = 1; id <= sim->chunk_count; id++)
        if (sim->rows[id].capacity)
            chunk_update(sim->census, id, &sim->rows[id]);
}

void sim_set_places(struct sim *sim, const char *places, uint64_t lag_ms)
{
    sim->policy = (struct policy_row){.places = places, .lag_ms = lag_ms};
    sim->allocate.policy += 1U << POLICY_ROW_SHIFT;
    places_learn(sim->census, policy_row_number(sim->allocate.policy), &sim->policy);
    for (uint64_t id = 1; id <= sim->chunk_count; id++) {
        sim->rows[id].policy = sim->allocate.policy;
        chunk_update(sim->census, id, &sim->rows[id]);
    }
}

uint64_t sim_write(struct sim *sim)
{
    struct holders chain;
    assert_int_equal(placement_choose_chain(sim->census, &sim->allocate, &chain, NULL), 0);
    uint64_t id = ++sim->chunk_count;
    assert_true(id < SIM_CHUNKS_MAX);
    struct chunk_row *row = &sim->rows[id];
    row->policy = sim->allocate.policy;
    row->created.tv_sec = row->written.tv_sec = (time_t)(sim->census->now / 1000);
    row->capacity = SIM_SLICES * SLICE_PAYLOAD;
    for (size_t i = 0; i < chain.count; i++) {
        *ARENA_PUSH(&sim->arena, row->chain) = chain.servers[i]->info.id;
        sim->servers[chain.servers[i]->info.id - 1].copies[id] =
            (struct sim_copy){.present = true,
                              .slices = SIM_SLICES,
                              .content = TRUE_CONTENT,
                              .news = true,
                              .tier = MAX(chain.tiers[i], 1) - 1U};
    }
    chunk_update(sim->census, id, row);
    row->length = row->live = row->capacity;
    chunk_update(sim->census, id, row);
    return id;
}

void sim_seal(struct sim *sim, uint64_t chunk)
{
    sim->rows[chunk].sealed = true;
    chunk_update(sim->census, chunk, &sim->rows[chunk]);
}

void sim_write_sealed(struct sim *sim, size_t count)
{
    for (size_t i = 0; i < count; i++)
        sim_seal(sim, sim_write(sim));
    sim_run(sim, 4);
}

void sim_empty(struct sim *sim, uint64_t chunk)
{
    sim->rows[chunk].live = 0;
    chunk_update(sim->census, chunk, &sim->rows[chunk]);
}

static uint32_t unreadable_slices(const struct sim_copy *copy)
{
    uint32_t held = copy->present ? copy->slices : 0;
    return copy->rotten | (held < SIM_SLICES ? UINT32_MAX << held : 0);
}

static bool is_sound(const struct sim_copy *copy)
{
    return unreadable_slices(copy) == 0 && copy->content == TRUE_CONTENT;
}

static int read_through(struct sim_copy *copy)
{
    copy->news = true;
    copy->damage_known = copy->rotten != 0;
    copy->read_through = copy->present && copy->sealed && !copy->rotten;
    if (!copy->present)
        return -ENOENT;
    return copy->rotten ? -E_DAMAGED : 0;
}

void sim_scrub(struct sim_server *server)
{
    for (size_t i = 0; i < SIM_CHUNKS_MAX; i++)
        if (server->copies[i].present)
            read_through(&server->copies[i]);
}

static int fetch(struct sim *sim, struct sim_copy *copy, const struct job *job)
{
    uint32_t lacking = strcmp(job->kind, "copy") == 0 ? unreadable_slices(copy) : UINT32_MAX;
    uint8_t content = copy->content;
    g_array_append_val(sim->transfers, job->chunk);
    for (size_t i = 0; i < job->sources_count && lacking; i++) {
        const struct sim_server *source = &sim->servers[strtoul(job->sources[i], NULL, 10) - 1];
        if (!source->up)
            continue;
        lacking &= unreadable_slices(&source->copies[job->chunk]);
        content = source->copies[job->chunk].content;
    }
    if (lacking)
        return -E_DAMAGED;
    *copy = (struct sim_copy){.present = true,
                              .sealed = true,
                              .slices = job->slices,
                              .content = content,
                              .tier = MAX(job->tier, 1) - 1};
    for (size_t i = 0; i < job->distant_count; i++)
        sim->crossings += strcmp(job->distant[i], job->sources[0]) == 0;
    return read_through(copy);
}

static int delete_copy(struct sim *sim, struct sim_copy *copy, uint64_t chunk)
{
    sim->deletes += copy->present;
    *copy = (struct sim_copy){.news = true};
    /* The master cannot know of rot that no scrub has met yet. */
    unsigned left = 0;
    for (size_t i = 0; i < sim->server_count; i++)
        left += sim->servers[i].copies[chunk].present;
    if (sim->rows[chunk].capacity)
        assert_true(left >= sim->settings.copies);
    return 0;
}

static int run_job(struct sim *sim, struct sim_server *server, const struct job *job)
{
    struct sim_copy *copy = &server->copies[job->chunk];
    if (strcmp(job->kind, "delete") == 0)
        return delete_copy(sim, copy, job->chunk);
    if (strcmp(job->kind, "verify") == 0)
        return read_through(copy);
    if (strcmp(job->kind, "shift") == 0) {
        sim->shifts++;
        copy->tier = job->tier - 1;
        return read_through(copy);
    }
    if (strcmp(job->kind, "seal") != 0)
        return fetch(sim, copy, job);
    copy->news = true;
    if (copy->present && copy->slices < job->slices)
        return -E_DAMAGED;
    copy->sealed = true;
    copy->slices = job->slices;
    return read_through(copy);
}

static struct chunk_report describe(struct sim_copy *copy, uint64_t id, struct arena *arena)
{
    struct chunk_report report = {.chunk = id,
                                  .slices = copy->slices,
                                  .sealed = copy->sealed,
                                  .gone = !copy->present,
                                  .tier = copy->tier};
    for (uint32_t slice = 0; slice < SIM_SLICES && copy->damage_known; slice++)
        if (copy->rotten >> slice & 1 && report.damaged_count < DAMAGED_SLICES_MAX)
            *ARENA_PUSH(arena, report.damaged) = slice;
    if (copy->read_through)
        report.sha256 = (struct bytes){memset(arena_alloc(arena, 32), copy->content, 32), 32};
    copy->news = copy->read_through = false;
    return report;
}

void sim_heartbeat(struct sim *sim, struct sim_server *server)
{
    SCOPED_ARENA(arena);
    struct server *known = sim_known(sim, server);
    struct heartbeat heartbeat = {.boot = server->boot,
                                  .sequence = ++server->sequence,
                                  .load = server->load,
                                  .labels = &server->label,
                                  .labels_count = server->label != NULL,
                                  .disks = server->disks,
                                  .disks_count = server->disks_count,
                                  .popular = &server->popular,
                                  .popular_count = server->popular.chunk != 0,
                                  .page = server->listing,
                                  .page_to = UINT64_MAX,
                                  .outcomes = (struct job_outcome *)server->outcomes->data,
                                  .outcomes_count = server->outcomes->len};
    for (uint64_t id = 1; id < SIM_CHUNKS_MAX; id++)
        if (server->copies[id].news || (server->listing && server->copies[id].present))
            *ARENA_PUSH(&arena, heartbeat.chunks) = describe(&server->copies[id], id, &arena);
    assert_true(reports_begin(sim->census, known, &heartbeat));
    reports_take_chunks(sim->census, known, heartbeat.chunks, heartbeat.chunks_count);
    reports_end(sim->census, known, &heartbeat);
    g_array_set_size(server->outcomes, 0);
    server->listing = !known->reported;

    struct heartbeat_reply reply = {0};
    sim_plan(sim);
    job_orders_collect(sim->census, known, &arena, &reply);
    for (size_t i = 0; i < reply.jobs_count && !server->idle; i++) {
        struct job_outcome outcome = {reply.jobs[i].id, run_job(sim, server, &reply.jobs[i]), ""};
        g_array_append_val(server->outcomes, outcome);
    }
}

void sim_plan(struct sim *sim)
{
    struct census *census = sim->census;
    while (planner_step(census) || planner_dispatch(census))
        continue;
    while (census->to_seal.count > 0) {
        uint64_t id = id_queue_pop(&census->to_seal);
        chunk_find(census, id)->requested = false;
        sim_seal(sim, id);
    }
    while (census->to_delete.count > 0) {
        uint64_t id = id_queue_pop(&census->to_delete);
        assert_int_equal(sim->rows[id].live, 0);
        sim->rows[id].capacity = 0;
        chunk_update(census, id, NULL);
    }
    for (guint i = 0; i < census->to_record->len; i++) {
        const struct agreed_digest *agreed =
            &g_array_index(census->to_record, struct agreed_digest, i);
        sim->rows[agreed->chunk].sha256 =
            (struct bytes){arena_copy(&sim->arena, agreed->sha256, 32), 32};
    }
    g_array_set_size(census->to_record, 0);
}

void sim_run(struct sim *sim, unsigned ticks)
{
    for (unsigned tick = 0; tick < ticks; tick++) {
        planner_advance(sim->census, TICK_MS);
        sim_plan(sim);
        for (size_t i = 0; i < sim->server_count; i++)
            if (sim->servers[i].up)
                sim_heartbeat(sim, &sim->servers[i]);
    }
}

struct sim_server *sim_holder(struct sim *sim, uint64_t chunk, size_t nth)
{
    for (size_t i = 0; i < sim->server_count; i++)
        if (sim->servers[i].copies[chunk].present && nth-- == 0)
            return &sim->servers[i];
    return NULL;
}

unsigned sim_sound_copies(const struct sim *sim, uint64_t chunk)
{
    unsigned count = 0;
    for (size_t i = 0; i < sim->server_count; i++)
        count += sim->servers[i].up && is_sound(&sim->servers[i].copies[chunk]);
    return count;
}

bool sim_is_located(struct sim *sim, uint64_t chunk, const struct sim_server *server)
{
    struct server *servers[CHUNK_COPIES_MAX];
    size_t count = health_readers(sim->census, chunk_find(sim->census, chunk), servers);
    for (size_t i = 0; i < count; i++)
        if (servers[i]->info.id == server->info.id)
            return true;
    return false;
}

void sim_assert_healthy(struct sim *sim)
{
    sim_plan(sim);
    assert_int_equal(sim->census->health[HEALTH_OK], sim->census->counts.total);
    for (uint64_t id = 1; id <= sim->chunk_count; id++)
        if (sim->rows[id].live > 0)
            assert_int_equal(sim_sound_copies(sim, id), sim->settings.copies);
    for (size_t i = 0; i < sim->server_count; i++) {
        const struct sim_server *server = &sim->servers[i];
        uint64_t held = 0;
        for (uint64_t id = 1; id <= sim->chunk_count; id++)
            held += server->copies[id].present;
        if (!server->up)
            continue;
        assert_int_equal(sim_known(sim, server)->copies, held);
        assert_int_equal(sim_known(sim, server)->stored, held * (SIM_SLICES + 1) * SLICE_SIZE);
        assert_int_equal(sim_known(sim, server)->outgoing, 0);
    }
}
