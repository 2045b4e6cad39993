#include "master/chunks/cluster/job_orders.h"

#include "master/chunks/census/standing.h"
#include "master/chunks/census/stripe_health.h"
#include "master/chunks/encode/encoding.h"
#include "master/chunks/repair/repair.h"

enum {
    RESEND_HEARTBEATS = 5,
    OVERDUE_MS = 10 * 60 * 1000,
};

/* Live whole copies come first, in a random order, so that the fetching is spread over them. */
static const char **sources_of(struct census *census, uint64_t id, const struct server *except,
                               struct arena *arena, size_t *count)
{
    struct chunk *chunk = chunk_find(census, id);
    struct server *servers[CHUNK_COPIES_MAX];
    size_t found = chunk ? health_readers(census, chunk, servers) : 0;
    const char **sources = ARENA_NEW(arena, const char *, found + 1);
    size_t good = *count = 0;
    for (size_t i = 0; i < found; i++) {
        if (servers[i] == except || servers[i]->state != SERVER_LIVE)
            continue;
        size_t place = (*count)++;
        if (copy_is_whole(copy_find(chunk, servers[i])) &&
            standing_of(census, servers[i]) == STANDING_GOOD) {
            sources[place] = sources[good];
            place = (size_t)g_rand_int_range(census->random, 0, (gint32)good + 1);
            sources[good++] = sources[place];
        }
        sources[place] = arena_text(arena, servers[i]->info.address);
    }
    return sources;
}

static struct job_stripe describe_stripe(struct census *census, const struct stripe *stripe,
                                         struct arena *arena)
{
    struct job_stripe told = {stripe->id, stripe_shape_of(stripe).slices, stripe->coding,
                              ARENA_NEW(arena, struct job_fragment, stripe->count), stripe->count};
    for (unsigned i = 0; i < stripe->count; i++) {
        struct job_fragment *fragment = &told.fragments[i];
        fragment->chunk = stripe->fragments[i]->id;
        fragment->sources =
            sources_of(census, fragment->chunk, NULL, arena, &fragment->sources_count);
    }
    return told;
}

/* False, and nothing is added, if the chunk is to be read from its copies. */
static bool add_stripe(struct census *census, uint64_t id, struct arena *arena, struct job *job)
{
    struct chunk *chunk = chunk_find(census, id);
    const struct stripe *stripe = chunk ? stripe_to_read(census, chunk) : NULL;
    if (stripe)
        *ARENA_PUSH(arena, job->stripes) = describe_stripe(census, stripe, arena);
    return stripe != NULL;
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
            if (!add_stripe(census, from->chunk, arena, job))
                range->sources =
                    sources_of(census, from->chunk, NULL, arena, &range->sources_count);
            g_hash_table_insert(firsts, &range->chunk, range);
        }
        range->offset = from->offset;
        range->length = from->length;
    }
}

/* A fragment comes from the rest of its stripe, or else by encoding the whole. */
static void describe_fragment(struct census *census, const struct pending_job *pending,
                              const struct stripe *stripe, struct arena *arena, struct job *job)
{
    bool from_stripe = pending->kind != JOB_AUDIT && add_stripe(census, stripe->id, arena, job);
    if (from_stripe && !stripe->draft)
        return;
    job->target = ARENA_NEW(arena, struct job_stripe, 1);
    *job->target = describe_stripe(census, stripe, arena);
    if (pending->kind == JOB_AUDIT)
        return;
    job->kind = job_kind_name(JOB_ENCODE);
    if (from_stripe)
        return;
    const struct copy *own = copy_find(stripe->whole, pending->server);
    job->use_own = own && copy_is_confirmed(census, own);
    job->sources = sources_of(census, stripe->id, NULL, arena, &job->sources_count);
}

static struct job job_describe(struct census *census, const struct pending_job *pending,
                               struct arena *arena)
{
    struct job job = {.id = pending->id,
                      .kind = job_kind_name(pending->kind),
                      .chunk = pending->chunk,
                      .slices = geometry_slices(geometry_of(pending->chunk), pending->length)};
    if (pending->kind == JOB_SEAL || pending->kind == JOB_VERIFY || pending->kind == JOB_DELETE)
        return job;
    struct chunk *chunk = chunk_find(census, job.chunk);
    const struct stripe *stripe = stripe_around(chunk);
    struct tally tally = health_tally(census, chunk);
    job.partial = pending->kind == JOB_COPY && repair_settles_for_remains(census, chunk, &tally);
    if (stripe)
        describe_fragment(census, pending, stripe, arena, &job);
    else if (pending->kind == JOB_COMPACT)
        describe_ranges(census, pending, arena, &job);
    else if (!add_stripe(census, job.chunk, arena, &job))
        job.sources = sources_of(census, job.chunk, pending->server, arena, &job.sources_count);
    return job;
}

/* A server compacts from its own copies first, and checks only their checksums. Wrong bytes would
 * get a SHA-256 of their own, and the right ones would then be deleted. */
static bool would_use_wrong_bytes(const struct census *census, const struct pending_job *job)
{
    for (guint i = 0; job->ranges && i < job->ranges->len; i++) {
        struct chunk *source =
            chunk_find(census, g_array_index(job->ranges, struct chunk_range, i).chunk);
        const struct copy *own = source ? copy_find(source, job->server) : NULL;
        if (own && (own->state == COPY_DIFFERENT || health_tally(census, source).disputed))
            return true;
    }
    return false;
}

/* Much may have happened since the job was planned. */
static bool is_still_wanted(struct census *census, const struct pending_job *job)
{
    struct chunk *chunk = chunk_find(census, job->chunk);
    if (!chunk)
        return job->kind == JOB_DELETE;
    if (job->kind == JOB_DELETE && chunk->erasure.striped)
        return encoding_may_drop_copies(census, chunk);
    if (job->kind == JOB_DELETE)
        return !chunk->in_doubt &&
               health_tally(census, chunk).confirmed >= chunk_wanted_copies(census, chunk);
    if ((chunk->erasure.is_fragment && !stripe_around(chunk)) || would_use_wrong_bytes(census, job))
        return false;
    uint64_t queued_ms =
        job->server->lane_bytes[LANE_TRANSFER] * 1000 / census->settings.repair_rate;
    if (census->now - job->made_at < OVERDUE_MS + 2 * queued_ms)
        return true;
    job_count_failure(census, job, chunk, "it is taking too long");
    standing_note_trouble(census, job->server);
    return false;
}

/* A recovered store could name a chunk that is gone:
 *   1. Compaction moves a file's bytes, and the old chunk is deleted.
 *   2. The master's disk is lost before the metalog has the move. */
static bool awaits_metalog(const struct census *census, struct pending_job *job)
{
    if (job->kind != JOB_DELETE)
        return false;
    if (job->position == 0)
        job->position = census->changed;
    return job->position > census->secured;
}

bool job_orders_collect(struct census *census, struct server *server, struct arena *arena,
                        struct heartbeat_reply *reply)
{
    uint64_t resend_ms = RESEND_HEARTBEATS * census->settings.heartbeat_interval_ms;
    bool held_back = false;
    jobs_delete_unknown_chunks(census, server);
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
        if (awaits_metalog(census, job)) {
            held_back = true;
            continue;
        }
        job->sent_at = census->now;
        *ARENA_PUSH(arena, reply->jobs) = job_describe(census, job, arena);
    }
    return held_back;
}
