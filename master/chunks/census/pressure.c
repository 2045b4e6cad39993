#include "master/chunks/census/pressure.h"

#include "master/chunks/census/jobs.h"
#include "master/chunks/census/space.h"

enum {
    IDLE_GOAL_SHARE = 2, /* an idle cluster gets ready for a burst */
    FULL_SHARE = 32,     /* of the whole: with less free, the cluster is pressed */
    QUIET_HEARTBEATS = 5,
    WAITER_MS = 1000, /* more than a mount pauses between two tries */
    WITHHELD_MS = 3000,
    STUCK_MS = 10 * 1000,
    /* A job waits for its server to call, and so does the news of room. */
    HASTY_CALL_MS = 20,
    PRESSED_CALL_MS = 100,
    CALL_MS_A_SERVER = 2, /* so that all of them make at most 500 calls a second */
};
#define FULL_MAX (UINT64_C(64) << 30)

bool pressure_has_waiters(const struct census *census)
{
    return census->now < census->pressure.waited_until;
}

bool pressure_is_on(const struct census *census)
{
    return census->now < census->pressure.pressed_until;
}

static void press(struct census *census)
{
    if (!pressure_is_on(census))
        census_survey(census, false);
    census->pressure.pressed_until =
        census->now + MAX(QUIET_HEARTBEATS * census->settings.heartbeat_interval_ms, WAITER_MS);
}

void pressure_note_waiter(struct census *census, uint64_t bytes)
{
    struct pressure *pressure = &census->pressure;
    if (!pressure_has_waiters(census)) {
        pressure->wanted = 0;
        pressure->progress_at = census->now;
    }
    pressure->wanted = MAX(pressure->wanted, bytes);
    pressure->waited_until = census->now + WAITER_MS;
    press(census);
}

void pressure_note_withheld(struct census *census, uint64_t bytes)
{
    census->pressure.withheld = bytes;
    census->pressure.withheld_until = census->now + WITHHELD_MS;
}

void pressure_note_progress(struct census *census)
{
    census->pressure.progress_at = census->now;
}

static uint64_t freeing_bytes(const struct census *census, uint64_t *borrowed)
{
    uint64_t freeing = 0;
    for (size_t i = 0; i < census->servers->len; i++) {
        const struct server *server = server_at(census, i);
        if (server->state != SERVER_LIVE)
            continue;
        freeing += server->to_free + server->freeing;
        *borrowed += server->load.borrowed_bytes;
    }
    return freeing;
}

/* What a chunkserver has borrowed from its reserve it does not count as used, so that much of what
 * is deleted makes no room. */
static uint64_t with_freeing(const struct census *census, uint64_t disk_bytes)
{
    uint64_t borrowed = 0;
    disk_bytes += freeing_bytes(census, &borrowed);
    return (disk_bytes - MIN(borrowed, disk_bytes)) / census->settings.copies;
}

uint64_t pressure_reclaimable(const struct census *census)
{
    return with_freeing(census, census->reclaimable_bytes);
}

uint64_t pressure_emptied(const struct census *census)
{
    return with_freeing(census, census->emptied_bytes);
}

uint64_t pressure_beside_preallocated(const struct census *census, uint64_t room)
{
    return room - MIN(census->pressure.preallocated, room);
}

void pressure_review(struct census *census)
{
    struct pressure *pressure = &census->pressure;
    struct space space;
    space_measure(census, &space);
    uint64_t slack =
        pressure_beside_preallocated(census, space.free_bytes + pressure_reclaimable(census));
    bool idle = census->now - census->written_at >= census->settings.gc_delay_ms;
    uint64_t least = MAX(slack / GOAL_SHARE, MIN(slack / IDLE_GOAL_SHARE, 2 * census->chunk_bytes));
    least += census->now < pressure->withheld_until ? pressure->withheld : 0;
    pressure->free =
        pressure_beside_preallocated(census, space_free_bytes(census, POLICY_DEFAULT, true));
    pressure->least = MAX(least, pressure_has_waiters(census) ? 2 * pressure->wanted : 0);
    pressure->goal = MAX(pressure->least, idle ? slack / IDLE_GOAL_SHARE : 0);
    /* Servers that are merely away are no reason to hurry. */
    if (pressure->free < MAX(least, MIN(space.total_bytes / FULL_SHARE, FULL_MAX)) &&
        space_is_room_known(census, POLICY_DEFAULT))
        press(census);
}

uint64_t pressure_keep_ms(const struct census *census)
{
    const struct cluster_settings *settings = &census->settings;
    return MAX(pressure_is_on(census) ? 0 : settings->gc_delay_ms, settings->backup_window_ms);
}

uint64_t pressure_call_again_ms(const struct census *census)
{
    if (!pressure_is_on(census))
        return 0;
    uint64_t heartbeat_ms = census->settings.heartbeat_interval_ms;
    uint64_t least = (uint64_t)census->servers->len * CALL_MS_A_SERVER;
    if (pressure_has_waiters(census) || census->pressure.moves > 0)
        return MAX(least, HASTY_CALL_MS);
    bool busy = census->now - MAX(census->written_at, census->pressure.progress_at) <
                    QUIET_HEARTBEATS * heartbeat_ms ||
                g_hash_table_size(census->drafts) > 0;
    return busy ? MAX(least, PRESSED_CALL_MS) : 0;
}

bool pressure_awaits_deletes(const struct census *census)
{
    for (size_t i = 0; i < census->servers->len; i++) {
        const struct server *server = server_at(census, i);
        if (server->state == SERVER_LIVE &&
            (server->deleted.count > 0 || server->lane_jobs[LANE_DELETE] > 0 ||
             server->has_deleted || jobs_have_orphans_due(census, server)))
            return true;
    }
    return false;
}

void pressure_note_exhaustion(struct census *census, uint64_t search, uint64_t changes)
{
    struct pressure *pressure = &census->pressure;
    pressure->exhausted = true;
    pressure->exhausted_by = search;
    pressure->exhausted_at = changes;
    pressure->stuck_until = census->now + STUCK_MS;
}

bool pressure_is_exhausted(const struct census *census)
{
    return census->pressure.exhausted && census->pressure.exhausted_at == census->changes;
}
