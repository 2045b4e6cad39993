#include "master/chunks/census/standing.h"

#include "common/base/log.h"
#include "common/base/order.h"

enum {
    DOUBT_HEARTBEATS = 10,
    FAILURES_IN_A_ROW = 2,
    DOUBLINGS_MAX = 3,
};

static bool keeps_failing(const struct census *census, const struct server *server)
{
    return census->now < server->conduct.doubted_until &&
           server->conduct.failed_transfers >= FAILURES_IN_A_ROW;
}

enum standing standing_of(const struct census *census, const struct server *server)
{
    if (keeps_failing(census, server) && !census->many_fail)
        return STANDING_FAILING;
    if (census->now < server->conduct.doubted_until)
        return STANDING_DOUBTED;
    return server->conduct.slow ? STANDING_SLOW : STANDING_GOOD;
}

static void doubt(const struct census *census, struct server *server, unsigned doublings)
{
    uint64_t doubt_ms = DOUBT_HEARTBEATS * census->settings.heartbeat_interval_ms << doublings;
    server->conduct.doubted_until = MAX(server->conduct.doubted_until, census->now + doubt_ms);
}

void standing_note_trouble(const struct census *census, struct server *server)
{
    doubt(census, server, 0);
}

/* The first transfer after the doubt has run out is the test of whether it was right. */
void standing_note_transfer(const struct census *census, struct server *server, bool failed)
{
    struct conduct *conduct = &server->conduct;
    if (failed)
        doubt(census, server, MIN(conduct->failed_transfers, DOUBLINGS_MAX));
    else if (conduct->failed_transfers > 0)
        conduct->doubted_until = 0;
    conduct->failed_transfers = failed ? conduct->failed_transfers + 1 : 0;
}

void standing_note_return(const struct census *census, struct server *server)
{
    server->conduct.doubted_until = 0;
    server->conduct.returned_at = census->now;
}

bool standing_has_outlived(const struct census *census, const struct server *server,
                           uint64_t age_ms)
{
    return server->state == SERVER_LIVE && server->conduct.returned_at &&
           census->now - server->conduct.returned_at < age_ms;
}

static bool has_only_slow_room(const struct server *server)
{
    bool slow = false;
    for (size_t i = 0; i < server->disks_count; i++) {
        if (server->disks[i].free_bytes >= WRITER_ROOM && !server->disks[i].slow)
            return false;
        slow |= server->disks[i].slow;
    }
    return slow;
}

void standing_note_heartbeat(struct census *census, struct server *server)
{
    bool slow = server->load.slow_link || has_only_slow_room(server);
    if (slow != server->conduct.slow) {
        log_write(slow ? LOG_LEVEL_WARNING : LOG_LEVEL_INFO, "chunkserver %s is %s",
                  server->info.address, slow ? "slow" : "no longer slow");
        census->chains_due = 0;
    }
    server->conduct.slow = slow;
    server->info.suspect = slow || server->state != SERVER_LIVE;
}

static int compare_delays(const void *a, const void *b)
{
    return ORDER(*(const uint64_t *)a, *(const uint64_t *)b);
}

/* One that has not been timed may be as slow as any. */
static void add_delay(GArray *delays, uint64_t delay_us)
{
    delay_us = delay_us ? delay_us : UINT64_MAX;
    g_array_append_val(delays, delay_us);
}

/* For one of the slowest, this is the median of all the others. */
static uint64_t usual_of(GArray *delays)
{
    g_array_sort(delays, compare_delays);
    uint64_t usual = delays->len ? g_array_index(delays, uint64_t, (delays->len - 1) / 2) : 0;
    return usual == UINT64_MAX ? 0 : usual;
}

/* The cause is then more likely a source that they all need, and doing without them all would stop
 * the cleaner. */
static bool do_many_fail(const struct census *census)
{
    size_t failing = 0, all = 0;
    for (size_t i = 0; i < census->servers->len; i++) {
        const struct server *server = server_at(census, i);
        all += server_takes_copies(server);
        failing += server_takes_copies(server) && keeps_failing(census, server);
    }
    return 2 * failing >= all;
}

void standing_review(struct census *census)
{
    census->many_fail = do_many_fail(census);
    g_autoptr(GArray) disks = g_array_new(false, false, sizeof(uint64_t));
    g_autoptr(GArray) links = g_array_new(false, false, sizeof(uint64_t));
    struct cluster_pace pace = {.slow_us = census->settings.slow_time_ms * 1000};
    for (size_t i = 0; i < census->servers->len && pace.slow_us; i++) {
        const struct server *server = server_at(census, i);
        /* Release 0.1.0 times nothing. */
        if (server->state != SERVER_LIVE || server->chunk_format == 0)
            continue;
        add_delay(links, server->load.round_trip_us);
        for (size_t j = 0; j < server->disks_count; j++) {
            const struct disk_report *disk = &server->disks[j];
            if (disk->total_bytes > 0)
                add_delay(disks, disk->delay_us);
            pace.trials |= disk->delay_us >= pace.slow_us;
        }
    }
    pace.usual_delay_us = pace.trials ? usual_of(disks) : 0;
    pace.usual_round_trip_us = usual_of(links);
    census->pace = pace;
}
