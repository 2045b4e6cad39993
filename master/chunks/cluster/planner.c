#include "master/chunks/cluster/planner.h"

#include "master/chunks/census/balance.h"
#include "master/chunks/census/faults.h"
#include "master/chunks/census/heat.h"
#include "master/chunks/census/jobs.h"
#include "master/chunks/census/pressure.h"
#include "master/chunks/census/space.h"
#include "master/chunks/census/zones.h"
#include "master/chunks/encode/compression.h"
#include "master/chunks/encode/encoding.h"
#include "master/chunks/repair/drains.h"
#include "master/chunks/repair/repair.h"
#include "master/chunks/repair/stripe_repair.h"

enum {
    VISITS_A_STEP = 4096,
    PREFETCH_DISTANCE = 8,
    DISPATCHES_A_STEP = 128,
    BUSY_CHUNKS_MAX = 16, /* that dispatching looks past, in each queue */
    MOVES_QUEUED_MAX = 16384,
    /* Routine surveys of this many chunks a millisecond take about 1% of a core. */
    SURVEY_CHUNKS_A_MS = 50,
};

void planner_advance(struct census *census, uint64_t elapsed_ms)
{
    census->now += elapsed_ms;
    servers_review(census);
    pressure_review(census);
    balance_review(census);
    heat_review(census);
    if (census->now >= census->next_survey && census->shards_left == 0)
        census_survey(census, false);

    /* A draft may be waiting for a busy server, and has no place in the queues. */
    GHashTableIter iter;
    void *draft = NULL;
    g_hash_table_iter_init(&iter, census->drafts);
    while (g_hash_table_iter_next(&iter, &draft, NULL))
        chunk_touch(census, ((struct stripe *)draft)->whole);
}

static void request(struct chunk *chunk, struct id_queue *queue)
{
    if (!chunk->requested)
        id_queue_push(queue, chunk->id);
    chunk->requested = true;
}

/* Only a sealed chunk can get the copies that its chain lacked. */
static bool could_be_completed(const struct census *census, const struct chunk *chunk)
{
    unsigned wanted = chunk_wanted_copies(census, chunk);
    const struct place_list *list = places_of(census, chunk->policy);
    if (list && list->lag_ms > 0 && chunk->behind)
        return false; /* see zones_want_seal */
    return chunk->copy_count < wanted && chunk->live > 0 && census->away == 0 &&
           (census->now - chunk->changed_at >= census->settings.suspect_time_ms ||
            census->joined_at > chunk->changed_at) &&
           space_count_hosts(census, NULL) > chunk->copy_count;
}

static void visit_open(struct census *census, struct chunk *chunk)
{
    const struct cluster_settings *settings = &census->settings;
    uint64_t idle_ms = settings->seal_time_ms;
    if (chunk->live > 0 && stripe_wanted_coding(chunk))
        idle_ms = MIN(idle_ms, MAX(encoding_delay_ms(census), settings->suspect_time_ms));
    if (chunk_is_misfit(chunk))
        idle_ms = MIN(idle_ms, MAX(compression_delay_ms(census), settings->suspect_time_ms));
    if (heat_copies(census, chunk) > 0) /* only a sealed chunk can be copied */
        idle_ms = 0;
    /* One without a commit is left to its mount, or a slow link would let no write through:
     *   1. The first append takes longer than seal_time, and the chunk is sealed under it.
     *   2. Its commit is refused, and the mount sends the bytes to a new chunk. */
    if (chunk->length == 0)
        idle_ms = UINT64_MAX;
    if (chunk->repair.chain_broken || could_be_completed(census, chunk) ||
        census->now - chunk->changed_at >= idle_ms)
        request(chunk, &census->to_seal);
}

static void remove_vanished(struct census *census, struct chunk *chunk)
{
    for (size_t i = chunk->copy_count; i > 0; i--) {
        struct copy *copy = &chunk_copies(chunk)[i - 1];
        if (!copy_has_vanished(census, copy))
            continue;
        if (chunk->live > 0 && copy_server(census, copy)->state != SERVER_FORGOTTEN) {
            copy->state = COPY_ABSENT;
            fault_note(census, chunk, copy, NULL, 0);
        }
        copy_remove(census, chunk, copy);
    }
}

/* True if no copy is left in doubt. */
static bool start_checks(struct census *census, struct chunk *chunk)
{
    bool certain = true;
    FOR_EACH_COPY (copy, chunk) {
        struct server *server = copy_server(census, copy);
        if (server->state != SERVER_LIVE)
            continue;
        certain &= !copy->busy;
        if (copy->state != COPY_UNCONFIRMED && !copy->doubted)
            continue;
        /* It cannot seal, and each failure would put off the copy that is to replace its own. */
        if (server->read_only && copy->state == COPY_UNCONFIRMED && !chunk->repair.checking)
            continue;
        certain = false;
        if (!copy->busy && (chunk->repair.checking || !trouble_holds_back(census, chunk)) &&
            jobs_have_room(census, server, LANE_CHECK, false))
            job_start(census, chunk, copy, copy->state == COPY_UNCONFIRMED ? JOB_SEAL : JOB_VERIFY);
    }
    return certain;
}

static void enqueue(struct census *census, struct chunk *chunk, enum urgency urgency)
{
    if (urgency == URGENCY_COUNT || chunk->repair.waiting == urgency + 1)
        return;
    if (urgency == URGENCY_MOVE && census->waiting[urgency].count >= MOVES_QUEUED_MAX) {
        census->more_moves = true;
        return;
    }
    chunk->repair.waiting = (urgency + 1) & 7U; /* this voids its entry in any other queue */
    id_queue_push(&census->waiting[urgency], chunk->id);
}

static void check_copies(struct census *census, struct chunk *chunk, const struct tally *tally)
{
    bool certain = start_checks(census, chunk);
    if (chunk->repair.troubled && certain && tally->confirmed == tally->present &&
        (tally->confirmed >= chunk_wanted_copies(census, chunk) ||
         (chunk->erasure.striped && stripe_wanted_coding(chunk))) &&
        tally->present <= chunk_most_copies(census, chunk) && !trouble_holds_back(census, chunk))
        trouble_clear(census, chunk);
}

static void check_fragments(struct census *census, const struct stripe *stripe)
{
    for (unsigned i = 0; stripe && i < stripe->count; i++) {
        struct chunk *fragment = stripe->fragments[i];
        remove_vanished(census, fragment);
        /* A draft is given up for its failures, so they must add up. */
        if (start_checks(census, fragment) && fragment->repair.troubled && !stripe->draft &&
            !trouble_holds_back(census, fragment)) {
            struct tally tally = health_tally(census, fragment);
            if (tally.confirmed == 1 && tally.present == 1)
                trouble_clear(census, fragment);
        }
    }
}

static void count_health(struct census *census, struct chunk *chunk, const struct tally *tally)
{
    const struct stripe *stripe = stripe_find(census, chunk);
    enum chunk_health health = health_of(census, chunk, tally);
    struct spare spare = {MAX(tally->whole, 1) - 1, MAX(tally->racks, 1) - 1};
    zones_visit(census, chunk);
    if (health == HEALTH_DEGRADED && zones_excuse_short_chain(census, chunk, tally))
        health = HEALTH_OK;
    if (stripe && chunk->live > 0) {
        struct stripe_tally its = stripe_tally(census, stripe);
        health = its.health == HEALTH_MISSING && tally->whole > 0 ? HEALTH_DEGRADED : its.health;
        spare =
            (struct spare){MAX(spare.hosts, its.spare.hosts), MAX(spare.racks, its.spare.racks)};
    }
    chunk_set_health(census, chunk, health, chunk->live > 0 ? &spare : NULL);
}

/* A new chunk could be deleted under compaction:
 *   1. Compaction commits the chunk, which is empty.
 *   2. A visit finds it, and has it deleted.
 *   3. Compaction gets the lock back, to mark it as filling. */
static bool may_be_new(const struct census *census, const struct chunk *chunk)
{
    return census->adding_chunk && chunk->copy_count == 0;
}

static void planner_visit(struct census *census, struct chunk *chunk)
{
    if (stripe_around(chunk))
        chunk = stripe_around(chunk)->whole;
    bool coded =
        chunk->erasure.striped || chunk->erasure.has_draft || policy_is_coded(chunk->policy);
    remove_vanished(census, chunk);
    struct tally tally = health_tally(census, chunk);
    if (!chunk->erasure.is_fragment)
        count_health(census, chunk, &tally);

    if (!chunk->sealed) {
        visit_open(census, chunk);
        return;
    }
    if (!chunk_is_needed(chunk)) {
        if (coded)
            stripe_drop(census, stripe_find_draft(census, chunk));
        if (census->now - chunk->changed_at >= pressure_keep_ms(census) &&
            !chunk->compaction.held && !may_be_new(census, chunk))
            request(chunk, &census->to_delete);
        return;
    }
    check_copies(census, chunk, &tally);
    const struct place_list *list = places_of(census, chunk->policy);
    if (list && list->after_ms > 0 && chunk->live > 0 &&
        chunk_age_ms(census, chunk) >= list->after_ms)
        chunk_ask_review(census, chunk);
    if (coded) {
        check_fragments(census, stripe_find(census, chunk));
        check_fragments(census, stripe_find_draft(census, chunk));
        encoding_visit(census, chunk, &tally);
    }
    if (chunk->erasure.striped)
        stripe_repair_drop_extras(census, stripe_find(census, chunk));
    else
        repair_drop_extras(census, chunk, &tally);
    enqueue(census, chunk, repair_urgency(census, chunk, &tally));
}

static size_t survey_shard(struct census *census)
{
    GHashTable *shard = census->shards[census->next_shard];
    zones_begin_survey(census, census->next_shard);
    census->next_shard = (census->next_shard + 1) % CENSUS_SHARDS;
    census->shards_unsure -= census->shards_unsure > 0;
    census->balance.shards_left -= census->balance.shards_left > 0;
    if (--census->shards_left == 0)
        census->next_survey =
            census->now +
            MAX(census->settings.heartbeat_interval_ms / 2,
                (census->counts.total + 2 * census->counts.fragments) / SURVEY_CHUNKS_A_MS);
    if (!shard)
        return 0;
    /* Chunks lie all over memory, and waiting for them would take longer than the visits. */
    guint count = 0;
    g_autofree void **chunks = g_hash_table_get_keys_as_array(shard, &count);
    for (guint i = 0; i < count; i++) {
        const struct chunk *ahead = chunks[MIN(i + PREFETCH_DISTANCE, count - 1)];
        __builtin_prefetch(ahead);
        __builtin_prefetch(&ahead->copies.few[CHUNK_INLINE_COPIES - 1]);
        if (!stripe_around(chunks[i])) /* or else it is visited with its whole */
            planner_visit(census, chunks[i]);
    }
    return count;
}

bool planner_step(struct census *census)
{
    for (size_t visits = 0; visits < VISITS_A_STEP && census->touched.count > 0; visits++) {
        struct chunk *chunk = chunk_find(census, id_queue_pop(&census->touched));
        if (chunk) {
            chunk->touched = false;
            planner_visit(census, chunk);
        }
    }
    for (size_t visits = 0; visits < VISITS_A_STEP && census->shards_left > 0;)
        visits += survey_shard(census);
    return census->touched.count > 0 || census->shards_left > 0;
}

bool planner_is_sure(const struct census *census)
{
    return census->touched.count == 0 && census->shards_unsure == 0 && !census->loading;
}

/* False if the chunk has to wait for a busy server. */
static bool dispatch_chunk(struct census *census, uint64_t id, enum urgency urgency)
{
    struct chunk *chunk = chunk_find(census, id);
    if (!chunk || chunk->repair.waiting != urgency + 1)
        return true;
    chunk->repair.waiting = 0;
    struct tally tally = health_tally(census, chunk);
    enum urgency now = repair_urgency(census, chunk, &tally);
    if (now != urgency) {
        enqueue(census, chunk, now);
        return true;
    }
    int code = repair_start(census, chunk, &tally, urgency);
    if (code == -E_BUSY)
        enqueue(census, chunk, urgency);
    if (code == -E_NO_SERVERS && urgency != URGENCY_MOVE)
        drains_note_refusal(census, chunk);
    if (code == 0 && urgency == URGENCY_MOVE && census->more_moves &&
        census->waiting[urgency].count < MOVES_QUEUED_MAX / 2) {
        census->more_moves = false;
        census_survey(census, false);
    }
    return code != -E_BUSY;
}

bool planner_dispatch(struct census *census)
{
    size_t budget = DISPATCHES_A_STEP;
    for (enum urgency urgency = 0; urgency < URGENCY_COUNT; urgency++) {
        struct id_queue *queue = &census->waiting[urgency];
        size_t busy = 0;
        while (busy < MIN(queue->count, BUSY_CHUNKS_MAX)) {
            if (budget == 0)
                return true;
            if (dispatch_chunk(census, id_queue_pop(queue), urgency))
                budget--;
            else
                busy++;
        }
    }
    return false;
}
