#include "master/tasks/cleaner.h"

#include "common/env/clock.h"
#include "master/chunks/census/compressed.h"
#include "master/chunks/census/move_targets.h"
#include "master/chunks/census/pressure.h"
#include "master/chunks/compact/round.h"
#include "master/chunks/compact/victims.h"

enum {
    GROUP_MAX = 16, /* victims that go into one chunk */
    LOOK_AHEAD = 32,
    SMALL_SHARE = 4,      /* of a chunk: with less, victims are merged wherever they are */
    STARTS_A_STEP = 8,    /* moves that have been filled are waiting */
    REFUSALS_A_STEP = 64, /* victims whose servers are busy or full */
    SEARCH_REST = 20,     /* times as long as the last search took */
};

struct cleaner {
    struct cluster *cluster;
    struct census *census;
    struct mover *mover;
    struct victims victims; /* those that have been taken have the id 0 */
    uint64_t stale_ms;      /* when they are to be searched for again */
};

struct group {
    uint64_t chunks[GROUP_MAX];
    struct victim *victims[GROUP_MAX];
    struct move_request request;
};

struct cleaner *cleaner_new(struct cluster *cluster, struct mover *mover)
{
    struct cleaner *cleaner = g_new(struct cleaner, 1);
    *cleaner = (struct cleaner){.cluster = cluster, .census = cluster->census, .mover = mover};
    victims_init(&cleaner->victims, false);
    return cleaner;
}

void cleaner_free(struct cleaner *cleaner)
{
    victims_clear(&cleaner->victims);
    g_free(cleaner);
}

static void search(struct cleaner *cleaner, bool hurried)
{
    uint64_t began_ms = clock_ms();
    victims_clear(&cleaner->victims);
    victims_init(&cleaner->victims, hurried);
    round_search(cleaner->cluster, victims_gather, &cleaner->victims);
    victims_sort(&cleaner->victims);
    cleaner->stale_ms = clock_ms() + (clock_ms() - began_ms) * SEARCH_REST;
}

static bool have_same_servers(const struct census *census, struct chunk *one, struct chunk *other)
{
    FOR_EACH_COPY (copy, one)
        if (!copy_find(other, copy_server(census, copy)))
            return false;
    return true;
}

static struct chunk *find_ready(const struct cleaner *cleaner, const struct victim *victim)
{
    struct chunk *chunk = chunk_find(cleaner->census, victim->chunk);
    return chunk && victims_judge(cleaner->census, chunk, cleaner->victims.hurried) == PROSPECT_NOW
               ? chunk
               : NULL;
}

/* The victim at `index`, and those of the next few that fit in one chunk with it. A move from one
 * set of servers needs no network, and gives each of them its room back. A victim whose move has
 * failed goes alone, in case it is the cause. */
static void form_group(struct cleaner *cleaner, guint index, struct chunk *first,
                       struct group *group)
{
    const struct census *census = cleaner->census;
    GArray *best = cleaner->victims.best;
    uint64_t capacity = census_chunk_capacity(census);
    struct move_request *request = &group->request;
    *request = (struct move_request){.policy = first->policy,
                                     .sources = group->chunks,
                                     .empties = true,
                                     .hurried = cleaner->victims.hurried};
    double least_merit = g_array_index(best, struct victim, index).merit;
    for (guint i = index; i < MIN(best->len, index + LOOK_AHEAD); i++) {
        struct victim *victim = &g_array_index(best, struct victim, i);
        struct chunk *chunk = find_ready(cleaner, victim);
        if (i > index &&
            (!chunk || chunk->policy != first->policy || victim->merit < least_merit / 2 ||
             request->length + chunk_plain_live(chunk) > capacity ||
             request->sources_count == GROUP_MAX || chunk->compaction.failures > 0 ||
             first->compaction.failures > 0 ||
             (request->length > capacity / SMALL_SHARE &&
              !have_same_servers(census, first, chunk))))
            continue;
        group->victims[request->sources_count] = victim;
        group->chunks[request->sources_count++] = chunk->id;
        request->length += chunk_plain_live(chunk);
    }
}

static int start_group(struct cleaner *cleaner, const struct group *group)
{
    struct round round;
    struct layout layout;
    round_init(&round, cleaner->cluster, 1);
    layout_init(&layout);
    layout.policy = group->request.policy;
    layout.hurried = group->request.hurried;
    cluster_unlock(cleaner->cluster);
    for (size_t i = 0; i < group->request.sources_count; i++) {
        g_autoptr(GArray) segments = round_measure(&round, group->chunks[i]);
        if (layout.length > 0 && !layout_has_room(&layout, segments, round.capacity))
            break;
        if (segments->len > 0)
            round_empty_into(&round, &layout, group->chunks[i], segments);
        group->victims[i]->chunk = 0;
    }
    layout_finish(&layout);
    g_array_unref(round_finish(&round));
    cluster_lock(cleaner->cluster);
    if (layout.length > 0)
        return mover_start(cleaner->mover, &layout);
    layout_clear(&layout);
    return -E_BUSY;
}

/* Returns the room that will come of it. Sealing costs its writer an append and leaves a small
 * chunk, so one that has little to give waits until nothing else is under way. */
static uint64_t have_sealed(struct cleaner *cleaner, struct chunk *chunk)
{
    struct census *census = cleaner->census;
    bool rewarding = chunk_dead_bytes(chunk) >= chunk->length / SMALL_SHARE;
    if (!pressure_has_waiters(census) || (!rewarding && cleaner->victims.more_later))
        return 0;
    if (!chunk->requested)
        id_queue_push(&census->to_seal, chunk->id);
    chunk->requested = true;
    pthread_cond_signal(&cleaner->cluster->operations_wanted);
    return chunk_on_all_disks(census, chunk, chunk_dead_bytes(chunk)) / census->settings.copies;
}

static uint64_t room_in_sight(const struct cleaner *cleaner)
{
    return cleaner->census->pressure.free + pressure_emptied(cleaner->census) +
           mover_counts(cleaner->mover, true)->gain + mover_counts(cleaner->mover, false)->gain;
}

struct pass {
    unsigned started;
    bool hopeful; /* some victim is being emptied, or can be soon */
};

static struct pass start_moves(struct cleaner *cleaner, uint64_t goal)
{
    struct census *census = cleaner->census;
    GArray *best = cleaner->victims.best;
    struct pass pass = {0};
    uint64_t sealing = 0;
    bool busy = false; /* a better victim has to wait */
    for (guint i = 0, refusals = 0; i < best->len; i++) {
        struct chunk *chunk = chunk_find(census, g_array_index(best, struct victim, i).chunk);
        enum prospect prospect =
            chunk ? victims_judge(census, chunk, cleaner->victims.hurried) : PROSPECT_NONE;
        if (pass.started == STARTS_A_STEP || cleaner->cluster->stopping ||
            mover_is_paused(cleaner->mover) ||
            (pass.hopeful &&
             (refusals >= REFUSALS_A_STEP || room_in_sight(cleaner) + sealing >= goal)))
            break;
        if (prospect == PROSPECT_OPEN && !busy)
            sealing += have_sealed(cleaner, chunk);
        if (prospect != PROSPECT_NOW) {
            pass.hopeful |= prospect != PROSPECT_NONE;
            continue;
        }
        struct group group;
        struct holders targets;
        form_group(cleaner, i, chunk, &group);
        int code = move_targets_choose(census, &group.request, &targets, &(unsigned){0});
        if (code == 0)
            code = start_group(cleaner, &group);
        pass.started += code == 0;
        refusals += code != 0;
        busy |= code == -E_BUSY;
        pass.hopeful |= code != -E_NO_SERVERS;
        if (code == -E_NO_SERVERS)
            group.victims[0]->chunk = 0; /* until the next search */
        if (code != 0 && refusals % REFUSALS_A_STEP == 0)
            cluster_yield(cleaner->cluster);
    }
    return pass;
}

static void measure_some(struct cleaner *cleaner)
{
    const GArray *ids = cleaner->victims.unmeasured;
    struct round round;
    round_init(&round, cleaner->cluster, 1);
    cluster_unlock(cleaner->cluster);
    for (guint i = 0; i < ids->len && !round_is_over(&round); i++)
        g_array_unref(round_measure(&round, g_array_index(ids, uint64_t, i)));
    g_array_unref(round_finish(&round));
    cluster_lock(cleaner->cluster);
}

bool cleaner_step(struct cleaner *cleaner)
{
    struct census *census = cleaner->census;
    struct pressure *pressure = &census->pressure;
    pressure_review(census);
    bool waited_for = pressure_has_waiters(census);
    bool idle = pressure->moves == 0 && !pressure_awaits_deletes(census);
    /* A writer may lack room that the figures show, as when its policy wants other hosts. */
    bool hurried = room_in_sight(cleaner) < pressure->least ||
                   (waited_for && idle && census->emptied_bytes == 0);
    if ((!hurried && room_in_sight(cleaner) >= pressure->goal) || pressure_is_exhausted(census) ||
        (!hurried && census->settings.backup_window_ms > 0))
        return false;

    uint64_t number = pressure->searches + 1, changes = census->changes;
    bool fresh = clock_ms() >= cleaner->stale_ms || (hurried && !cleaner->victims.hurried);
    if (fresh) {
        pressure->searches = number;
        search(cleaner, hurried);
    }
    struct pass pass = start_moves(cleaner, hurried ? pressure->least : pressure->goal);
    if (pass.hopeful || !idle || (fresh && cleaner->victims.more_later)) {
        pressure->exhausted = false;
        return pass.started == STARTS_A_STEP;
    }
    if (!waited_for)
        return false;
    cleaner->stale_ms = 0;
    if (!fresh)
        return true;
    if (cleaner->victims.unmeasured->len > 0) {
        measure_some(cleaner);
        return true;
    }
    pressure_note_exhaustion(census, number, changes);
    pthread_cond_broadcast(&cleaner->cluster->progress);
    return false;
}
