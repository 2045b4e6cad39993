#include "master/chunks/cluster/room.h"

#include "common/base/counts.h"
#include "common/env/clock.h"
#include "common/wire/geometry.h"
#include "master/chunks/census/balance.h"
#include "master/chunks/census/holds.h"
#include "master/chunks/census/pressure.h"
#include "master/chunks/census/space.h"
#include "master/chunks/cluster/cluster_state.h"

enum {
    LONG_APPEND_BYTES = 4 << 20,
    TIGHT_BYTES = 64 << 20,
    /* The trash gives way once the slack is below this part of the whole, or below TRASH_MAX. */
    TRASH_SHARE = 16,
    /* And below this part, if the cleaner is short of its goal: it would copy much for little. */
    CLEANING_TRASH_SHARE = 8,
    /* Writers give up on a stage that has freed nothing for so long, as when a disk hangs. */
    PATIENCE_MS = 90 * 1000,
    CROWD = 16, /* of waiting writers */
    CROWD_REST_MAX_MS = 500,
};
#define TRASH_MAX (UINT64_C(1) << 30)

/* Within a backup window no chunk may go, so discarding would free nothing in time. */
static bool trash_can_make_room(const struct census *census)
{
    return census->settings.backup_window_ms == 0;
}

static bool all_are_there(const struct census *census)
{
    return census->away == 0 && census->unknown == 0;
}

/* The stages that are in the store, at one instant. */
struct stages {
    uint64_t position;
    uint64_t first_trash, last_trash; /* items; the first is UINT64_MAX if there is none */
    uint64_t orphans;
    bool purging;
    uint64_t preallocated;
};

/* With the lock, which it lets go of meanwhile. The census learns here what is preallocated. */
static struct stages read_stages(struct cluster *cluster)
{
    struct stages stages = {.first_trash = UINT64_MAX};
    struct txn *txn = NULL;
    struct scan scan;
    cluster_unlock(cluster);
    if (store_begin_read(cluster->store, &txn, NULL) == 0) {
        stages.position = store_header(txn)->position;
        stages.last_trash = store_header(txn)->last_trash;
        stages.preallocated = store_header(txn)->preallocated;
        stages.orphans = store_count(txn, TABLE_ORPHANS);
        stages.purging = store_count(txn, TABLE_DEAD_SNAPSHOTS) > 0;
        scan_start(&scan, txn, TABLE_TRASH, NULL, 0);
        if (scan_next(&scan))
            stages.first_trash = key_number(&scan.key, 0);
        store_end(txn, NULL);
    }
    cluster_lock(cluster);
    cluster->census->pressure.preallocated = geometry_preallocated_room(stages.preallocated);
    return stages;
}

bool room_measure(struct cluster *cluster, struct space *space, struct space_use *use)
{
    holdings_refresh(cluster, true);
    cluster_lock(cluster);
    const struct census *census = cluster->census;
    const struct chunk_counts *counts = &census->counts;
    const struct holdings *held = &cluster->holdings;
    uint64_t preallocated = read_stages(cluster).preallocated;
    space_measure(census, space);
    space->preallocated_bytes = preallocated;
    struct space_use own = {
        .trash_bytes = MIN(held->trash, counts->live_bytes),
        .snapshot_bytes = MIN(held->snapshots, less(counts->live_bytes, held->trash)),
        .dead_bytes = less(counts->stored_bytes, counts->live_bytes),
        .ready_bytes = pressure_beside_preallocated(census, space->free_bytes),
    };
    own.backup_bytes = census->holds.bytes / census->settings.copies;
    own.live_bytes = counts->live_bytes - own.trash_bytes - own.snapshot_bytes;
    if (trash_can_make_room(census))
        space->free_bytes += pressure_reclaimable(census) + held->trash_room;
    space->free_bytes =
        pressure_beside_preallocated(census, MIN(space->free_bytes, space->total_bytes));
    bool known = all_are_there(census);
    if (known && !census->loading)
        trend_note_room(&cluster->trend, census->now, space);
    cluster_unlock(cluster);
    if (use)
        *use = own;
    return known;
}

static struct room_outlook outlook_of(const struct census *census, uint32_t policy)
{
    uint32_t hosts = MAX(space_count_hosts(census, NULL), 1);
    uint64_t disks = 0;
    for (size_t i = 0; i < census->servers->len; i++)
        disks += MAX(server_at(census, i)->disks_count, 1);
    return (struct room_outlook){
        .reported = space_free_bytes(census, policy, false),
        .sure = space_free_bytes(census, policy, true),
        .tight_below = TIGHT_BYTES + disks * LONG_APPEND_BYTES,
        .chunk_bytes = census_chunk_capacity(census),
        .copies = (uint32_t)MIN(census->settings.copies, hosts),
        .hosts = hosts,
        .known = space_is_room_known(census, policy),
    };
}

struct room_outlook room_look(struct cluster *cluster, uint32_t policy)
{
    cluster_lock(cluster);
    const struct room_outlook outlook = outlook_of(cluster->census, policy);
    cluster_unlock(cluster);
    return outlook;
}

void room_review(struct cluster *cluster)
{
    const struct room_outlook outlook = outlook_of(cluster->census, POLICY_DEFAULT);
    pthread_mutex_lock(&cluster->outlook_lock);
    cluster->outlook = outlook;
    cluster->outlook_growth = cluster->news.growth;
    pthread_mutex_unlock(&cluster->outlook_lock);
}

struct room_outlook room_glance(struct cluster *cluster)
{
    if (cluster_try_lock(cluster)) {
        room_review(cluster);
        cluster_unlock(cluster);
    }
    pthread_mutex_lock(&cluster->outlook_lock);
    struct room_outlook outlook = cluster->outlook;
    outlook.sure = less(outlook.sure, cluster->news.growth_bound - cluster->outlook_growth);
    pthread_mutex_unlock(&cluster->outlook_lock);
    return outlook;
}

/* Whether orphans that there were at `position` may yet be reaped. */
static bool awaits_orphans(const struct cluster *cluster, const struct stages *now,
                           uint64_t position)
{
    return now->orphans > cluster->orphans_in_use && cluster->orphans_settled < position;
}

/* The stages that are in the census. `searches` is their number when the question came up. */
static bool census_promises_room(const struct census *census, uint64_t searches)
{
    const struct pressure *pressure = &census->pressure;
    bool exhausted =
        pressure_is_exhausted(census) || (pressure->exhausted && pressure->exhausted_by > searches);
    return pressure_awaits_deletes(census) ||
           (trash_can_make_room(census) && (!exhausted || census->emptied_bytes > 0));
}

/* One writer's way through the stages. It passes each only once, so that what others keep adding
 * behind it cannot make it wait for ever. */
struct passage {
    struct stages first;
    bool left_trash, left_store, reached_census;
    uint64_t position; /* at which it left the last stage */
    uint64_t searches, surveys;
};

/* Room could be missed between two stages:
 *   1. The reaper commits the end of a large file.
 *   2. This thread finds no orphan in the store, and no dead bytes in the census.
 *   3. The reaper's commit reaches the census.
 * So the census is asked only once it has heard of all that the store was seen to have. */
static bool is_room_coming(struct cluster *cluster, struct passage *passage)
{
    struct census *census = cluster->census;
    if (census->loading) /* how much is dead is not known yet */
        return true;
    if (census->holds.in_the_way && census_holds_in_way_of_writers(census)) {
        *passage = (struct passage){0};
        return true;
    }
    if (!passage->left_store && trash_can_make_room(census)) {
        const struct stages now = read_stages(cluster);
        if (passage->first.position == 0)
            passage->first = now;
        if (now.first_trash <= passage->first.last_trash && !census_holds_in_way_of_writers(census))
            return true;
        if (!passage->left_trash)
            passage->position = now.position;
        passage->left_trash = true;
        if (now.purging || awaits_orphans(cluster, &now, passage->position))
            return true;
        passage->position = now.position;
        passage->left_store = true;
    }
    if (cluster->published < passage->position)
        return true;
    if (!passage->reached_census) {
        passage->searches = census->pressure.searches;
        passage->surveys = census->balance.surveys;
    }
    passage->reached_census = true;
    if (census_promises_room(census, passage->searches) ||
        (trash_can_make_room(census) && balance_promises_room(census, passage->surveys)))
        return true;
    *passage = (struct passage){0};
    return census->holds.in_the_way = census_holds_in_way_of_writers(census) != 0;
}

/* Writers that have given up wait once more if anything is deleted. With the lock, which it may let
 * go of. */
static bool has_lost_patience(struct cluster *cluster)
{
    struct census *census = cluster->census;
    if (census->pressure.moves > 0 || census->now - census->pressure.progress_at < PATIENCE_MS) {
        cluster->given_up.live_bytes = 0;
        return false;
    }
    const struct stages now = read_stages(cluster);
    bool deleted =
        cluster->given_up.live_bytes != 0 &&
        (now.last_trash > cluster->given_up.last_trash || now.orphans > cluster->given_up.orphans ||
         census->counts.live_bytes < cluster->given_up.live_bytes);
    cluster->given_up.last_trash = now.last_trash;
    cluster->given_up.orphans = now.orphans;
    cluster->given_up.live_bytes = deleted ? 0 : census->counts.live_bytes;
    if (deleted)
        pressure_note_progress(census);
    return !deleted;
}

/* A crowd does not wake for each heartbeat, but a thousand times a second between them. */
static bool await_news(struct cluster *cluster)
{
    cluster->room_waiters++;
    bool going = cluster->room_waiters > CROWD
                     ? cluster_rest(cluster, MIN(cluster->room_waiters, CROWD_REST_MAX_MS))
                     : cluster_await_progress(cluster);
    cluster->room_waiters--;
    return going;
}

static bool lacks(const struct census *census, const struct room_need *need, bool cautious)
{
    uint64_t room = space_free_bytes(census, need->policy, cautious);
    return (need->preallocated ? room : pressure_beside_preallocated(census, room)) < need->bytes;
}

bool room_lacks(struct cluster *cluster, const struct room_need *need)
{
    cluster_lock(cluster);
    read_stages(cluster);
    bool lacking = lacks(cluster->census, need, true);
    cluster_unlock(cluster);
    return lacking;
}

int room_await(struct cluster *cluster, const struct room_need *need, uint64_t until_ms)
{
    struct census *census = cluster->census;
    struct passage passage = {0};
    uint64_t began_ms = clock_ms();
    int code = 0;
    cluster_lock(cluster);
    cluster->awaiting_room++;
    for (bool first = true; lacks(census, need, true); first = false) {
        if (space_is_room_known(census, need->policy)) {
            pressure_note_waiter(census, need->bytes);
            if (first)
                pthread_cond_broadcast(&cluster->progress);
            bool coming = is_room_coming(cluster, &passage);
            if (!coming) /* nothing hangs, so whatever is deleted next gets all the patience */
                pressure_note_progress(census);
            if ((!coming || has_lost_patience(cluster)) && lacks(census, need, false)) {
                code = -ENOSPC;
                break;
            }
        }
        if (clock_ms() >= until_ms || !await_news(cluster)) {
            code = -E_BUSY;
            break;
        }
    }
    cluster->awaiting_room--;
    census->work.room_wait_ms += clock_ms() - began_ms;
    cluster_unlock(cluster);
    return code;
}

void room_note_withheld(struct cluster *cluster, uint64_t bytes)
{
    cluster_lock(cluster);
    pressure_note_withheld(cluster->census, bytes);
    pthread_cond_broadcast(&cluster->progress);
    cluster_unlock(cluster);
}

static uint64_t trash_wanted(const struct cluster *cluster)
{
    const struct census *census = cluster->census;
    const struct pressure *pressure = &census->pressure;
    struct space space;
    space_measure(census, &space);
    uint64_t slack =
        pressure_beside_preallocated(census, space.free_bytes + pressure_reclaimable(census));
    uint64_t least = MIN(space.total_bytes / TRASH_SHARE, TRASH_MAX);
    /* A backup may hold the trash's bytes too, so discarding could free nothing. */
    if (census->loading || census_holds_in_way_of_writers(census))
        return 0;
    /* A writer counts as waiting for a while after it has got its room. */
    bool short_still = cluster->awaiting_room > 0 || pressure->free < pressure->wanted;
    /* What is dead already goes first, and may be enough. */
    if (pressure_has_waiters(census) && short_still &&
        (!census_promises_room(census, UINT64_MAX) || slack < 2 * pressure->wanted))
        return MAX(least, 2 * pressure->wanted);
    /* Servers that are merely away must not cost anyone their trash. */
    if (!all_are_there(census))
        return 0;
    if (slack < least)
        return 2 * least - slack;
    return pressure->free + pressure_emptied(census) < slack / GOAL_SHARE &&
                   slack < space.total_bytes / CLEANING_TRASH_SHARE
               ? least
               : 0;
}

uint64_t room_trash_wanted(struct cluster *cluster)
{
    cluster_lock(cluster);
    const struct stages now = read_stages(cluster);
    /* What was discarded last must have died, or it would be asked for twice. */
    bool settled = cluster->orphans_settled >= cluster->discarded ||
                   (now.orphans <= cluster->orphans_in_use && cluster->published >= now.position);
    uint64_t wanted = now.first_trash != UINT64_MAX && settled && !now.purging &&
                              trash_can_make_room(cluster->census)
                          ? trash_wanted(cluster)
                          : 0;
    cluster_unlock(cluster);
    return wanted;
}

void room_note_discard(struct cluster *cluster, uint64_t bytes, bool for_room)
{
    uint64_t position = journal_position(cluster->journal);
    cluster_lock(cluster);
    /* A large trash is counted seldom, and these bytes would be free twice until then. */
    struct holdings *held = &cluster->holdings;
    if (held->large && held->trash > 0) {
        uint64_t left = less(held->trash, bytes);
        held->trash_room =
            (uint64_t)((double)held->trash_room * (double)left / (double)held->trash);
        held->trash = left;
    }
    if (for_room) {
        cluster->discarded = position;
        pressure_note_progress(cluster->census);
    }
    cluster_unlock(cluster);
}

void room_note_orphans(struct cluster *cluster, uint64_t in_use, uint64_t settled)
{
    cluster_lock(cluster);
    cluster->orphans_in_use = in_use;
    cluster->orphans_settled = settled;
    if (pressure_has_waiters(cluster->census))
        pthread_cond_broadcast(&cluster->progress);
    cluster_unlock(cluster);
}

uint64_t room_courtesy_ms(struct cluster *cluster)
{
    cluster_lock(cluster);
    const struct census *census = cluster->census;
    bool is_short = pressure_is_on(census) || pressure_has_waiters(census);
    uint64_t delay_ms = is_short ? 0 : census->settings.gc_delay_ms;
    cluster_unlock(cluster);
    return delay_ms;
}
