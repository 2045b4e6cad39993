/* The last few minutes of the cluster's traffic, the last day of its free space, and how far repair
 * has come. Like the census, this is plain state that runs on the census's time. It starts zeroed.
 */
#pragma once

#include "master/chunks/census/census.h"

enum {
    TREND_SAMPLE_MS = 2000,
    TREND_SAMPLES = 300,
    TREND_ROOM_MS = 10 * 60 * 1000,
    TREND_ROOM_SAMPLES = 144,
    TREND_ROOM_LEAST_MS = 10 * 1000,
};

struct trend {
    struct traffic_sample
        samples[TREND_SAMPLES]; /* a ring; `age_ms` is filled in when it is read */
    uint64_t taken_at[TREND_SAMPLES];
    uint64_t moved[TREND_SAMPLES], reclaimed[TREND_SAMPLES]; /* the census's counts of work, then */
    uint64_t count;                                          /* ever taken */

    /* Of the sample that is being gathered. */
    uint64_t began_at;
    uint64_t began_position;
    struct traffic_sample sum;
    uint64_t ticks;

    uint64_t backlog_peak;

    struct room_sample {
        uint64_t at, free_bytes;
    } room[TREND_ROOM_SAMPLES]; /* a ring */
    uint64_t room_count;        /* taken since `total_bytes` was last different */
    uint64_t total_bytes;
};

/* Several times a second. `position` is that of the master's log. */
void trend_tick(struct trend *trend, const struct census *census, uint64_t position);

void trend_describe_traffic(const struct trend *trend, const struct census *census,
                            struct arena *arena, struct traffic *traffic);
struct cleaning_status trend_describe_cleaning(const struct trend *trend,
                                               const struct census *census);
struct repair_status trend_describe_repair(const struct trend *trend, const struct census *census);

/* While all servers are there, at least every TREND_ROOM_MS. `now` is the census's time. */
bool trend_wants_room(const struct trend *trend, uint64_t now);
void trend_note_room(struct trend *trend, uint64_t now, const struct space *space);
struct space_forecast trend_forecast(const struct trend *trend, uint64_t now,
                                     const struct space *space);
