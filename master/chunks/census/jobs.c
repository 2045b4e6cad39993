#include "master/chunks/census/jobs.h"

#include "common/base/log.h"
#include "master/chunks/census/compressed.h"
#include "master/chunks/census/faults.h"
#include "master/chunks/census/health.h"
#include "master/chunks/census/pressure.h"
#include "master/chunks/census/standing.h"
#include "master/chunks/census/stripes.h"

enum {
    CHECK_JOBS_MAX = 256,
    CHECK_BYTES_MAX = 512 << 20,
    DELETE_JOBS_MAX = 1024,
    TRANSFER_JOBS_MAX = 128,
    TRANSFER_SECONDS = 2,
    BACKGROUND_JOBS_MAX = 16,
    CROSSING_JOBS = 2, /* that a server may have, however low the rate */
};

const char *job_kind_name(enum job_kind kind)
{
    static const char *const names[] = {"seal",    "verify", "delete", "copy", "replace",
                                        "compact", "encode", "audit",  "shift"};
    return names[kind];
}

static enum job_lane lane_of(enum job_kind kind)
{
    if (kind == JOB_DELETE)
        return LANE_DELETE;
    return kind == JOB_SEAL || kind == JOB_VERIFY ? LANE_CHECK : LANE_TRANSFER;
}

bool jobs_have_room(const struct census *census, struct server *server, enum job_lane lane,
                    bool background)
{
    uint32_t jobs = server->lane_jobs[lane];
    uint64_t bytes = server->lane_bytes[lane];
    uint64_t rate = census->settings.repair_rate;
    if (background)
        return jobs < BACKGROUND_JOBS_MAX && bytes < rate / 4;
    if (lane == LANE_TRANSFER)
        return jobs < TRANSFER_JOBS_MAX && bytes < rate * TRANSFER_SECONDS;
    bool room = lane == LANE_DELETE ? jobs < DELETE_JOBS_MAX
                                    : jobs < CHECK_JOBS_MAX && bytes < CHECK_BYTES_MAX;
    server->starved |= !room;
    return room;
}

bool jobs_may_cross(const struct census *census, const struct server *server)
{
    return census->settings.zone_rate == 0 || server->crossing_jobs < CROSSING_JOBS ||
           server->crossing_bytes < jobs_share_of_zone_rate(census, server);
}

uint64_t jobs_share_of_zone_rate(const struct census *census, const struct server *server)
{
    uint64_t rate = census->settings.zone_rate, sharers = 1;
    for (size_t i = 0; rate > 0 && i < census->servers->len; i++) {
        const struct server *other = server_at(census, i);
        sharers += other != server && other->zone == server->zone && other->crossing_jobs > 0;
    }
    return (rate + sharers - 1) / sharers;
}

/* `sign` is 1 for a new job, and -1 at its end. */
static void count_job(const struct pending_job *job, int sign)
{
    struct server *server = job->server;
    server->lane_jobs[lane_of(job->kind)] += (uint32_t)sign;
    server->lane_bytes[lane_of(job->kind)] += (uint64_t)sign * job->cost;
    if (job->kind == JOB_COMPACT || job->kind == JOB_ENCODE) {
        server->reserve_jobs += (uint32_t)sign;
        server->reserve_job_bytes += (uint64_t)sign * job->length;
    }
    if (lane_of(job->kind) == LANE_TRANSFER && job->kind != JOB_AUDIT)
        server->incoming += (uint64_t)sign * job->length;
    server->tier_incoming[job->tier] += (uint64_t)sign * job->length;
    if (job->crosses) {
        server->crossing_jobs += (uint32_t)sign;
        server->crossing_bytes += (uint64_t)sign * job->cost;
    }
}

void job_note_crossing(struct pending_job *job)
{
    count_job(job, -1);
    job->crosses = true;
    count_job(job, 1);
}

static void set_tier(struct pending_job *job, unsigned tier)
{
    count_job(job, -1);
    job->tier = tier;
    count_job(job, 1);
}

static struct pending_job *job_add(struct census *census, struct server *server, enum job_kind kind,
                                   uint64_t chunk, uint32_t length, uint64_t cost)
{
    struct pending_job *job = g_new(struct pending_job, 1);
    *job = (struct pending_job){.id = ++census->next_job,
                                .link.data = job,
                                .server = server,
                                .kind = kind,
                                .chunk = chunk,
                                .length = length,
                                .cost = cost,
                                .made_at = census->now};
    g_hash_table_add(census->jobs, job);
    g_queue_push_tail_link(&server->jobs, &job->link);
    count_job(job, 1);
    return job;
}

static uint64_t cost_of(const struct census *census, struct chunk *chunk, enum job_kind kind)
{
    const struct stripe *stripe = stripe_around(chunk);
    if (!stripe || lane_of(kind) != LANE_TRANSFER)
        return chunk->length;
    if (kind == JOB_AUDIT)
        return (uint64_t)chunk->length * stripe->count;
    bool computed = kind == JOB_ENCODE
                        ? ((struct fragment *)chunk)->index >= policy_data(stripe->coding)
                        : health_tally(census, chunk).present == 0;
    return computed ? stripe->whole->length : chunk->length;
}

struct pending_job *job_start(struct census *census, struct chunk *chunk, struct copy *copy,
                              enum job_kind kind)
{
    INVARIANT(!copy->busy && chunk->sealed);
    struct pending_job *job = job_add(census, copy_server(census, copy), kind, chunk->id,
                                      chunk->length, cost_of(census, chunk, kind));
    job->mends = copy_is_faulty(copy) && lane_of(kind) == LANE_TRANSFER;
    copy->busy = true;
    if (kind == JOB_DELETE)
        copy_set_outgoing(census, chunk, copy, false, true);
    return job;
}

void job_start_shift(struct census *census, struct chunk *chunk, struct copy *copy, unsigned tier)
{
    set_tier(job_start(census, chunk, copy, JOB_SHIFT), tier);
}

struct pending_job *job_start_new(struct census *census, struct chunk *chunk, struct server *server,
                                  unsigned tier, enum job_kind kind)
{
    bool crosses = health_is_distant(census, chunk, server);
    struct pending_job *job = job_start(census, chunk, copy_add(chunk, server, COPY_ABSENT), kind);
    copy_find(chunk, server)->tier = tier & 7U;
    set_tier(job, tier);
    if (crosses)
        job_note_crossing(job);
    return job;
}

void job_free(void *pointer)
{
    struct pending_job *job = pointer;
    if (job->ranges)
        g_array_unref(job->ranges);
    g_free(job);
}

/* NULL if the chunk is gone. */
static struct copy *copy_of(const struct census *census, const struct pending_job *job,
                            struct chunk **chunk)
{
    *chunk = chunk_find(census, job->chunk);
    return *chunk ? copy_find(*chunk, job->server) : NULL;
}

void job_end(struct census *census, struct pending_job *job)
{
    struct server *server = job->server;
    struct chunk *chunk = NULL;
    struct copy *copy = copy_of(census, job, &chunk);
    struct stripe *stripe = chunk ? stripe_around(chunk) : NULL;
    if (job->kind == JOB_AUDIT && stripe && stripe->audit == AUDIT_RUNNING)
        stripe->audit = AUDIT_DUE;
    if (job->compresses && chunk && chunk_sizing(chunk) == SIZING_RUNNING)
        compressed_of(chunk)->sizing = SIZING_ABANDONED;
    if (copy) {
        copy->busy = false;
        if (copy->deleting)
            copy_condemn(copy);
        copy_set_outgoing(census, chunk, copy, copy->leaving, false);
        if (copy->state == COPY_ABSENT)
            copy_remove(census, chunk, copy);
        chunk_touch(census, chunk);
    }
    count_job(job, -1);
    if (server->starved && server->lane_jobs[lane_of(job->kind)] == 0) {
        server->starved = false;
        census_survey(census, false);
    }
    g_queue_unlink(&server->jobs, &job->link);
    g_hash_table_remove(census->jobs, job);
}

void job_count_failure(struct census *census, const struct pending_job *job, struct chunk *chunk,
                       const char *message)
{
    census->work.failed_jobs++;
    if (chunk)
        trouble_count_failure(census, chunk);
    if (faults_may_log(census))
        log_warning("chunkserver %s could not %s chunk " CHUNK_FORMAT ": %s",
                    job->server->info.address, job_kind_name(job->kind), job->chunk, message);
}

/* The report that came with the outcome has been taken in, and usually says it all. */
static void settle_check(struct census *census, const struct pending_job *job, struct chunk *chunk,
                         struct copy *copy, const struct job_outcome *outcome)
{
    copy->doubted &= job->kind == JOB_SEAL && copy->state == COPY_DIFFERENT; /* yet to be marked */
    if (!copy_is_whole(copy) || (outcome->error == 0 && copy->state == COPY_GOOD))
        return;
    if (outcome->error == -ENOENT) {
        copy->state = COPY_ABSENT;
    } else if (copy->looks_short) {
        copy->state = COPY_STALE;
    } else if (outcome->error == -E_DAMAGED || outcome->error == -EIO) {
        copy->state = COPY_DAMAGED;
    } else {
        copy->doubted = true;
        job_count_failure(census, job, chunk,
                          outcome->error ? outcome->message : "it is not sealed");
        return;
    }
    if (chunk->live > 0)
        fault_note(census, chunk, copy, NULL, 0);
}

static void settle_transfer(struct census *census, const struct pending_job *job,
                            struct chunk *chunk, const struct copy *copy,
                            const struct job_outcome *outcome)
{
    if (outcome->error == 0 && copy->state == COPY_GOOD) {
        if (job->kind == JOB_COPY || job->kind == JOB_REPLACE)
            standing_note_transfer(census, job->server, false);
        if (job->mends) {
            census->work.mended_copies++;
            if (faults_may_log(census))
                log_info("chunk " CHUNK_FORMAT " on %s is mended", chunk->id,
                         job->server->info.address);
        } else if (job->kind != JOB_COMPACT && job->kind != JOB_ENCODE) {
            census->work.copied_chunks++;
            census->work.copied_bytes += job->length;
        }
        return;
    }
    job_count_failure(census, job, chunk,
                      outcome->error ? outcome->message : "the copy is not good");
    if (outcome->error != -E_DAMAGED && outcome->error != -ENOENT) {
        if (outcome->error == -ENOSPC) /* only cleaning, which takes transfers, mends that */
            standing_note_trouble(census, job->server);
        else
            standing_note_transfer(census, job->server, true);
        return;
    }
    trouble_find(census, chunk)->futile =
        copy->state == COPY_DAMAGED && health_tally(census, chunk).whole == 0;
    /* No source had it intact, so one that passes for good is not. */
    stripe_doubt_sources(census, chunk);
}

static void settle_audit(struct census *census, const struct pending_job *job, struct chunk *chunk,
                         const struct job_outcome *outcome)
{
    struct stripe *draft = stripe_around(chunk);
    if (outcome->error)
        job_count_failure(census, job, chunk, outcome->message);
    if (draft && outcome->error == 0)
        draft->audit = AUDIT_PASSED;
    if (draft && outcome->error == -E_DAMAGED) {
        draft->audit = AUDIT_FAILED;
        stripe_doubt_sources(census, chunk);
    }
}

/* Each would take as long to fail, while writers wait for the room that it promises. */
static void give_up_transfers(struct census *census, struct server *server)
{
    for (GList *link = server->jobs.head, *next = NULL; link; link = next) {
        struct pending_job *job = link->data;
        next = link->next;
        if (lane_of(job->kind) == LANE_TRANSFER && !job->mends)
            job_end(census, job);
    }
}

void jobs_settle(struct census *census, struct server *server, const struct job_outcome *outcome)
{
    struct pending_job *job = g_hash_table_lookup(census->jobs, &outcome->id);
    if (!job || job->server != server)
        return;
    struct chunk *chunk = NULL;
    struct copy *copy = copy_of(census, job, &chunk);
    if (job->kind == JOB_DELETE) {
        server->has_deleted = true;
        if (outcome->error == 0)
            pressure_note_progress(census);
        if (outcome->error && outcome->error != -ENOENT) {
            job_count_failure(census, job, chunk, outcome->message);
        } else if (copy) {
            copy->state = COPY_ABSENT;
            census->work.dropped_copies++;
        }
    } else if (copy && job->compresses && outcome->error == -ENODATA &&
               chunk_sizing(chunk) == SIZING_RUNNING) {
        compressed_of(chunk)->sizing = SIZING_DECLINED;
    } else if (copy && job->kind == JOB_AUDIT) {
        settle_audit(census, job, chunk, outcome);
    } else if (copy && lane_of(job->kind) == LANE_CHECK) {
        settle_check(census, job, chunk, copy, outcome);
    } else if (copy) {
        settle_transfer(census, job, chunk, copy, outcome);
    }
    job_end(census, job);
    if (outcome->error == -E_UNREACHABLE && pressure_has_waiters(census) &&
        standing_of(census, server) == STANDING_FAILING)
        give_up_transfers(census, server);
}

void jobs_cancel(struct census *census, struct server *server, bool all)
{
    for (GList *link = server->jobs.head, *next = NULL; link; link = next) {
        struct pending_job *job = link->data;
        next = link->next;
        if (all || job->kind != JOB_DELETE)
            job_end(census, job);
    }
}

/* A server that has yet to call might show that this master's store is an old one. */
bool jobs_have_orphans_due(const struct census *census, const struct server *server)
{
    return server->orphans.count > 0 && !census->loading &&
           (id_queue_peek(&server->orphans) <= census->now ||
            (pressure_has_waiters(census) && census->unknown == 0));
}

/* Ids are never reused, and a chunk is in the census before anyone may write to it. So a copy of a
 * chunk that is not there can never be needed again. */
void jobs_delete_unknown_chunks(struct census *census, struct server *server)
{
    server->freeing += server->to_free;
    server->to_free = 0;
    while (server->lane_jobs[LANE_DELETE] < DELETE_JOBS_MAX) {
        uint64_t id = 0;
        if (server->deleted.count > 0) {
            id = id_queue_pop(&server->deleted);
        } else if (jobs_have_orphans_due(census, server)) {
            id_queue_pop(&server->orphans);
            id = id_queue_pop(&server->orphans);
        } else {
            return;
        }
        if (!chunk_find(census, id))
            job_add(census, server, JOB_DELETE, id, 0, 0);
    }
}
