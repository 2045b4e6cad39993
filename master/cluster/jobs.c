#include "master/cluster/jobs.h"

#include "common/log.h"
#include "common/slice.h"
#include "master/cluster/faults.h"
#include "master/cluster/health.h"

enum {
    CHECK_JOBS_MAX = 256,
    CHECK_BYTES_MAX = 512 << 20,
    DELETE_JOBS_MAX = 1024,
    TRANSFER_JOBS_MAX = 128,
    TRANSFER_SECONDS = 2,
    BACKGROUND_JOBS_MAX = 16,
    RESEND_HEARTBEATS = 5,
    OVERDUE_MS = 10 * 60 * 1000,
};

static const char *kind_name(enum job_kind kind)
{
    static const char *const names[] = {"seal", "verify", "delete", "copy", "replace", "compact"};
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

static struct pending_job *job_add(struct census *census, struct server *server, enum job_kind kind,
                                   uint64_t chunk, uint32_t length)
{
    struct pending_job *job = g_new(struct pending_job, 1);
    *job = (struct pending_job){.id = ++census->next_job,
                                .link.data = job,
                                .server = server,
                                .kind = kind,
                                .chunk = chunk,
                                .length = length,
                                .made_at = census->now};
    g_hash_table_add(census->jobs, job);
    g_queue_push_tail_link(&server->jobs, &job->link);
    server->lane_jobs[lane_of(kind)]++;
    server->lane_bytes[lane_of(kind)] += length;
    return job;
}

struct pending_job *job_start(struct census *census, struct chunk *chunk, struct copy *copy,
                              enum job_kind kind)
{
    INVARIANT(!copy->busy && chunk->sealed);
    struct pending_job *job =
        job_add(census, copy_server(census, copy), kind, chunk->id, chunk->length);
    job->mends = copy_is_faulty(copy) && lane_of(kind) == LANE_TRANSFER;
    copy->busy = true;
    if (kind == JOB_DELETE)
        copy_set_outgoing(census, chunk, copy, false, true);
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

static void job_end(struct census *census, struct pending_job *job)
{
    struct server *server = job->server;
    struct chunk *chunk = NULL;
    struct copy *copy = copy_of(census, job, &chunk);
    if (copy) {
        copy->busy = false;
        if (copy->doomed && copy->state == COPY_GOOD)
            copy->state = COPY_UNCONFIRMED; /* it may or may not have been deleted */
        copy_set_outgoing(census, chunk, copy, copy->leaving, false);
        if (copy->state == COPY_ABSENT)
            copy_remove(census, chunk, copy);
        chunk_touch(census, chunk);
    }
    server->lane_jobs[lane_of(job->kind)]--;
    server->lane_bytes[lane_of(job->kind)] -= job->length;
    if (server->starved && server->lane_jobs[lane_of(job->kind)] == 0) {
        server->starved = false;
        census_survey(census, false);
    }
    g_queue_unlink(&server->jobs, &job->link);
    g_hash_table_remove(census->jobs, job);
}

static void count_failure(struct census *census, const struct pending_job *job, struct chunk *chunk,
                          const char *message)
{
    census->work.failed_jobs++;
    if (chunk)
        trouble_count_failure(census, chunk);
    if (faults_may_log(census))
        log_warning("chunkserver %s could not %s chunk " CHUNK_FORMAT ": %s",
                    job->server->info.address, kind_name(job->kind), job->chunk, message);
}

/* The report that came with the outcome has been taken in, and usually says it all. */
static void settle_check(struct census *census, const struct pending_job *job, struct chunk *chunk,
                         struct copy *copy, const struct job_outcome *outcome)
{
    copy->doubted = false;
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
        count_failure(census, job, chunk, outcome->error ? outcome->message : "it is not sealed");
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
        if (job->mends) {
            census->work.mended_copies++;
            if (faults_may_log(census))
                log_info("chunk " CHUNK_FORMAT " on %s is mended", chunk->id,
                         job->server->info.address);
        } else if (job->kind != JOB_COMPACT) {
            census->work.copied_chunks++;
            census->work.copied_bytes += job->length;
        }
        return;
    }
    count_failure(census, job, chunk, outcome->error ? outcome->message : "the copy is not good");
    if (outcome->error != -E_DAMAGED && outcome->error != -ENOENT) {
        server_shun(census, job->server);
        return;
    }
    /* No source had it intact, so one that passes for good is not. */
    chunk_doubt_copies(chunk);
}

void jobs_settle(struct census *census, struct server *server, const struct job_outcome *outcome)
{
    struct pending_job *job = g_hash_table_lookup(census->jobs, &outcome->id);
    if (!job || job->server != server)
        return;
    struct chunk *chunk = NULL;
    struct copy *copy = copy_of(census, job, &chunk);
    if (job->kind == JOB_DELETE) {
        if (outcome->error && outcome->error != -ENOENT) {
            count_failure(census, job, chunk, outcome->message);
        } else if (copy) {
            copy->state = COPY_ABSENT;
            census->work.dropped_copies++;
        }
    } else if (copy && lane_of(job->kind) == LANE_CHECK) {
        settle_check(census, job, chunk, copy, outcome);
    } else if (copy) {
        settle_transfer(census, job, chunk, copy, outcome);
    }
    job_end(census, job);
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

/* Ids are never reused, and a chunk is in the census before anyone may write to it. So a copy of a
 * chunk that is not there can never be needed again. */
static void delete_unknown_chunks(struct census *census, struct server *server)
{
    while (server->lane_jobs[LANE_DELETE] < DELETE_JOBS_MAX) {
        uint64_t id = 0;
        if (server->deleted.count > 0) {
            id = id_queue_pop(&server->deleted);
        } else if (server->orphans.count > 0 && id_queue_peek(&server->orphans) <= census->now) {
            id_queue_pop(&server->orphans);
            id = id_queue_pop(&server->orphans);
        } else {
            return;
        }
        if (!chunk_find(census, id))
            job_add(census, server, JOB_DELETE, id, 0);
    }
}

/* Live whole copies come first, in a random order, so that the fetching is spread over them. */
static const char **sources_of(struct census *census, uint64_t id, const struct server *except,
                               struct arena *arena, size_t *count)
{
    struct chunk *chunk = chunk_find(census, id);
    struct server *servers[CHUNK_COPIES_MAX];
    size_t found = chunk ? health_readers(census, chunk, servers) : 0;
    const char **sources = ARENA_NEW(arena, const char *, found + 1);
    *count = 0;
    for (size_t i = 0; i < found; i++) {
        if (servers[i] == except || servers[i]->state != SERVER_LIVE)
            continue;
        size_t place = *count;
        if (copy_is_whole(copy_find(chunk, servers[i])) && census->now >= servers[i]->shunned_until)
            place = (size_t)g_rand_int_range(census->random, 0, (gint32)*count + 1);
        sources[(*count)++] = sources[place];
        sources[place] = arena_text(arena, servers[i]->info.address);
    }
    return sources;
}

static void describe_ranges(struct census *census, const struct pending_job *pending,
                            struct arena *arena, struct job *job)
{
    /* One list for each chunk, so that its ranges are fetched from one server. */
    g_autoptr(GHashTable) firsts = g_hash_table_new(census_hash_id, g_int64_equal);
    job->ranges_count = pending->ranges->len;
    job->ranges = ARENA_NEW(arena, struct job_range, job->ranges_count);
    for (size_t i = 0; i < job->ranges_count; i++) {
        const struct chunk_range *from = &g_array_index(pending->ranges, struct chunk_range, i);
        struct job_range *range = &job->ranges[i];
        const struct job_range *first = g_hash_table_lookup(firsts, &from->chunk);
        if (first) {
            *range = *first;
        } else {
            range->chunk = from->chunk;
            range->sources = sources_of(census, from->chunk, NULL, arena, &range->sources_count);
            g_hash_table_insert(firsts, &range->chunk, range);
        }
        range->offset = from->offset;
        range->length = from->length;
    }
}

static struct job describe(struct census *census, const struct pending_job *pending,
                           struct arena *arena)
{
    struct job job = {.id = pending->id,
                      .kind = kind_name(pending->kind),
                      .chunk = pending->chunk,
                      .slices = slices_for(pending->length)};
    if (pending->kind == JOB_COPY || pending->kind == JOB_REPLACE)
        job.sources = sources_of(census, job.chunk, pending->server, arena, &job.sources_count);
    if (pending->kind == JOB_COMPACT)
        describe_ranges(census, pending, arena, &job);
    return job;
}

/* Much may have happened since the job was planned. */
static bool is_still_wanted(struct census *census, const struct pending_job *job)
{
    struct chunk *chunk = chunk_find(census, job->chunk);
    if (job->kind == JOB_DELETE)
        return !chunk ||
               health_tally(census, chunk).confirmed >= chunk_wanted_copies(census, chunk);
    if (!chunk)
        return false;
    uint64_t queued_ms =
        job->server->lane_bytes[LANE_TRANSFER] * 1000 / census->settings.repair_rate;
    if (census->now - job->made_at < OVERDUE_MS + 2 * queued_ms)
        return true;
    count_failure(census, job, chunk, "it is taking too long");
    server_shun(census, job->server);
    return false;
}

void jobs_collect(struct census *census, struct server *server, struct arena *arena,
                  struct heartbeat_reply *reply)
{
    uint64_t resend_ms = RESEND_HEARTBEATS * census->settings.heartbeat_interval_ms;
    delete_unknown_chunks(census, server);
    for (GList *link = server->jobs.head, *next = NULL; link; link = next) {
        struct pending_job *job = link->data;
        next = link->next;
        /* The longer a job has been running, the likelier it is that it did arrive. */
        if (job->sent_at &&
            census->now - job->sent_at < MAX(resend_ms, job->sent_at - job->made_at))
            continue;
        if (!is_still_wanted(census, job)) {
            job_end(census, job);
            continue;
        }
        job->sent_at = census->now;
        *ARENA_PUSH(arena, reply->jobs) = describe(census, job, arena);
    }
}
