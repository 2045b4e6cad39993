#include "master/chunks/cluster/trend.h"

#include "master/chunks/census/jobs.h"
#include "master/chunks/census/pressure.h"
#include "master/chunks/cluster/planner.h"

static uint64_t backlog_of(const struct census *census)
{
    return census->health[HEALTH_DEGRADED] + census->health[HEALTH_DAMAGED];
}

static void gather_rates(struct trend *trend, const struct census *census)
{
    for (size_t i = 0; i < census->servers->len; i++) {
        const struct server *server = server_at(census, i);
        if (server->state != SERVER_LIVE)
            continue;
        trend->sum.read_rate += server->load.read_rate;
        trend->sum.write_rate += server->load.write_rate;
        trend->sum.job_rate += server->load.job_rate;
    }
    trend->ticks++;
}

static void take_sample(struct trend *trend, const struct census *census, uint64_t position)
{
    uint64_t now = census->now;
    size_t slot = trend->count++ % TREND_SAMPLES;
    trend->taken_at[slot] = now;
    trend->moved[slot] = census->work.compacted_bytes;
    trend->reclaimed[slot] = census->work.reclaimed_bytes;
    trend->samples[slot] =
        (struct traffic_sample){.read_rate = trend->sum.read_rate / trend->ticks,
                                .write_rate = trend->sum.write_rate / trend->ticks,
                                .job_rate = trend->sum.job_rate / trend->ticks,
                                .change_rate = (double)(position - trend->began_position) * 1000 /
                                               (double)(now - trend->began_at)};
}

void trend_tick(struct trend *trend, const struct census *census, uint64_t position)
{
    if (planner_is_sure(census))
        trend->backlog_peak =
            backlog_of(census) == 0 ? 0 : MAX(trend->backlog_peak, backlog_of(census));
    gather_rates(trend, census);
    if (trend->began_at != 0 && census->now - trend->began_at < TREND_SAMPLE_MS)
        return;
    if (trend->began_at != 0)
        take_sample(trend, census, position);
    trend->began_at = census->now;
    trend->began_position = position;
    trend->sum = (struct traffic_sample){0};
    trend->ticks = 0;
}

void trend_describe_traffic(const struct trend *trend, const struct census *census,
                            struct arena *arena, struct traffic *traffic)
{
    for (uint64_t i = trend->count - MIN(trend->count, TREND_SAMPLES); i < trend->count; i++) {
        struct traffic_sample *sample = ARENA_PUSH(arena, traffic->samples);
        *sample = trend->samples[i % TREND_SAMPLES];
        sample->age_ms = census->now - trend->taken_at[i % TREND_SAMPLES];
    }
}

struct cleaning_status trend_describe_cleaning(const struct trend *trend,
                                               const struct census *census)
{
    enum {
        SAMPLES = 10 * 1000 / TREND_SAMPLE_MS
    };
    bool young = trend->count < SAMPLES;
    size_t slot = young ? 0 : (trend->count - SAMPLES) % TREND_SAMPLES;
    uint64_t ms = MAX(census->now - (young ? 0 : trend->taken_at[slot]), 1000);
    const struct work_counts *work = &census->work;
    return (struct cleaning_status){
        .moves = census->pressure.moves,
        .move_rate = (work->compacted_bytes - (young ? 0 : trend->moved[slot])) * 1000 / ms,
        .reclaim_rate = (work->reclaimed_bytes - (young ? 0 : trend->reclaimed[slot])) * 1000 / ms,
        .pressed = pressure_is_on(census),
        .writers_wait = pressure_has_waiters(census) && !census->pressure.exhausted,
    };
}

struct repair_status trend_describe_repair(const struct trend *trend, const struct census *census)
{
    struct repair_status repair = {.backlog = backlog_of(census)};
    repair.peak = repair.backlog == 0 ? 0 : MAX(trend->backlog_peak, repair.backlog);
    for (size_t i = 0; i < census->servers->len; i++) {
        const struct server *server = server_at(census, i);
        uint64_t wait_ms = server_grace_ms(census, server);
        if (server->state == SERVER_LIVE)
            repair.transfers += server->lane_jobs[LANE_TRANSFER];
        else if (server->state != SERVER_FORGOTTEN && !server->written_off && wait_ms > 0)
            repair.wait_ms = repair.wait_ms == 0 ? wait_ms : MIN(repair.wait_ms, wait_ms);
    }
    return repair;
}

bool trend_wants_room(const struct trend *trend, uint64_t now)
{
    return trend->room_count == 0 ||
           now - trend->room[(trend->room_count - 1) % TREND_ROOM_SAMPLES].at >= TREND_ROOM_MS;
}

void trend_note_room(struct trend *trend, uint64_t now, const struct space *space)
{
    if (space->total_bytes != trend->total_bytes)
        trend->room_count = 0;
    trend->total_bytes = space->total_bytes;
    if (trend_wants_room(trend, now))
        trend->room[trend->room_count++ % TREND_ROOM_SAMPLES] =
            (struct room_sample){now, space->free_bytes};
}

struct space_forecast trend_forecast(const struct trend *trend, uint64_t now,
                                     const struct space *space)
{
    const struct room_sample *oldest =
        &trend->room[trend->room_count > TREND_ROOM_SAMPLES ? trend->room_count % TREND_ROOM_SAMPLES
                                                            : 0];
    if (trend->room_count == 0 || space->total_bytes != trend->total_bytes ||
        now - oldest->at < TREND_ROOM_LEAST_MS)
        return (struct space_forecast){0};
    struct space_forecast forecast = {.span_ms = now - oldest->at};
    if (space->free_bytes < oldest->free_bytes) {
        double ms = (double)forecast.span_ms * (double)space->free_bytes /
                    (double)(oldest->free_bytes - space->free_bytes);
        forecast.full_in_ms = (uint64_t)CLAMP(ms, 1, 1e15);
    }
    return forecast;
}
