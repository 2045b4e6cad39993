#include "master/chunks/cluster/job_orders.h"

#include <string.h>

#include "master/chunks/census/compressed.h"
#include "master/chunks/census/standing.h"
#include "master/chunks/census/stripe_health.h"
#include "master/chunks/encode/encoding.h"
#include "master/chunks/repair/repair.h"

enum {
    RESEND_HEARTBEATS = 5,
    OVERDUE_MS = 10 * 60 * 1000,
};

/* The order that is being written for a pending job. */
struct order {
    struct census *census;
    struct pending_job *pending;
    struct arena *arena;
    struct job *job;
};

static void note_distant(const struct order *order, const char *address)
{
    for (size_t i = 0; i < order->job->distant_count; i++)
        if (strcmp(order->job->distant[i], address) == 0)
            return;
    *ARENA_PUSH(order->arena, order->job->distant) = address;
}

enum source_class {
    SOURCE_NEAR,
    SOURCE_NEAR_AND_SLOW, /* or doubted: that still beats sending the bytes across again */
    SOURCE_DISTANT,
    SOURCE_LAST,
    SOURCE_CLASSES
};

static enum source_class class_of(const struct order *order, struct chunk *chunk,
                                  const struct server *source)
{
    bool good = standing_of(order->census, source) == STANDING_GOOD;
    if (!copy_is_whole(copy_find(chunk, source)))
        return SOURCE_LAST;
    if (source->zone == order->pending->server->zone)
        return good ? SOURCE_NEAR : SOURCE_NEAR_AND_SLOW;
    return good ? SOURCE_DISTANT : SOURCE_LAST;
}

/* Equally good ones come in a random order, so that the fetching is spread over them. */
static const char **sources_of(const struct order *order, uint64_t id, const struct server *except,
                               size_t *count)
{
    struct census *census = order->census;
    struct chunk *chunk = chunk_find(census, id);
    struct server *servers[CHUNK_COPIES_MAX];
    size_t found = chunk ? health_readers(census, chunk, servers) : 0;
    const char **sources = ARENA_NEW(order->arena, const char *, found + 1);
    *count = 0;
    for (enum source_class class = 0; class < SOURCE_CLASSES; class ++) {
        for (size_t i = 0, first = *count; i < found; i++) {
            if (servers[i] == except || servers[i]->state != SERVER_LIVE ||
                class_of(order, chunk, servers[i]) != class)
                continue;
            size_t last = (*count)++, place = last;
            if (class != SOURCE_LAST)
                place = (size_t)g_rand_int_range(census->random, (gint32)first, (gint32)last + 1);
            sources[last] = sources[place];
            sources[place] = arena_text(order->arena, servers[i]->info.address);
            if (servers[i]->zone == order->pending->server->zone)
                continue;
            note_distant(order, sources[place]);
            if (last == 0)
                job_note_crossing(order->pending);
        }
    }
    return sources;
}

static struct job_stripe describe_stripe(const struct order *order, const struct stripe *stripe)
{
    struct job_stripe told = {stripe->id, stripe_shape_of(stripe).slices, stripe->coding,
                              ARENA_NEW(order->arena, struct job_fragment, stripe->count),
                              stripe->count};
    for (unsigned i = 0; i < stripe->count; i++) {
        struct job_fragment *fragment = &told.fragments[i];
        fragment->chunk = stripe->fragments[i]->id;
        fragment->sources = sources_of(order, fragment->chunk, NULL, &fragment->sources_count);
    }
    return told;
}

/* False, and nothing is added, if the chunk is to be read from its copies. */
static bool add_stripe(const struct order *order, uint64_t id)
{
    struct chunk *chunk = chunk_find(order->census, id);
    const struct stripe *stripe = chunk ? stripe_to_read(order->census, chunk) : NULL;
    if (stripe)
        *ARENA_PUSH(order->arena, order->job->stripes) = describe_stripe(order, stripe);
    return stripe != NULL;
}

static void describe_ranges(const struct order *order)
{
    const struct pending_job *pending = order->pending;
    struct job *job = order->job;
    /* One list for each chunk, so that its ranges are fetched from one server. */
    g_autoptr(GHashTable) firsts = g_hash_table_new(census_hash_id, g_int64_equal);
    job->ranges_count = pending->ranges->len;
    job->ranges = ARENA_NEW(order->arena, struct job_range, job->ranges_count);
    for (size_t i = 0; i < job->ranges_count; i++) {
        const struct chunk_range *from = &g_array_index(pending->ranges, struct chunk_range, i);
        struct job_range *range = &job->ranges[i];
        const struct job_range *first = g_hash_table_lookup(firsts, &from->chunk);
        if (first) {
            *range = *first;
        } else {
            const struct chunk *source = chunk_find(order->census, from->chunk);
            range->chunk = from->chunk;
            if (source && compressed_of(source))
                range->slices = geometry_slices(geometry_of(source->id), source->length);
            if (!add_stripe(order, from->chunk))
                range->sources = sources_of(order, from->chunk, NULL, &range->sources_count);
            g_hash_table_insert(firsts, &range->chunk, range);
        }
        range->offset = from->offset;
        range->length = from->length;
    }
}

static void describe_compaction(const struct order *order, const struct chunk *chunk)
{
    const struct pending_job *pending = order->pending;
    struct job *job = order->job;
    describe_ranges(order);
    if (pending->compresses) {
        job->kind = "compress";
        job->probe = pending->probes;
    } else if (compressed_of(chunk)) {
        job->slices = geometry_slices(geometry_of(chunk->id), chunk->length);
        job->sources = sources_of(order, chunk->id, pending->server, &job->sources_count);
    }
}

/* A fragment comes from the rest of its stripe, or else by encoding the whole. */
static void describe_fragment(const struct order *order, const struct stripe *stripe)
{
    const struct pending_job *pending = order->pending;
    struct job *job = order->job;
    bool from_stripe = pending->kind != JOB_AUDIT && add_stripe(order, stripe->id);
    if (from_stripe && !stripe->draft)
        return;
    job->target = ARENA_NEW(order->arena, struct job_stripe, 1);
    *job->target = describe_stripe(order, stripe);
    if (pending->kind == JOB_AUDIT)
        return;
    job->kind = job_kind_name(JOB_ENCODE);
    if (from_stripe)
        return;
    const struct copy *own = copy_find(stripe->whole, pending->server);
    job->use_own = own && copy_is_confirmed(order->census, own);
    job->sources = sources_of(order, stripe->id, NULL, &job->sources_count);
}

static struct job job_describe(struct census *census, struct pending_job *pending,
                               struct arena *arena)
{
    struct job job = {.id = pending->id,
                      .kind = job_kind_name(pending->kind),
                      .chunk = pending->chunk,
                      .slices = geometry_slices(geometry_of(pending->chunk), pending->length),
                      .tier = pending->tier};
    const struct order order = {census, pending, arena, &job};
    if (pending->kind == JOB_SEAL || pending->kind == JOB_VERIFY || pending->kind == JOB_DELETE ||
        pending->kind == JOB_SHIFT)
        return job;
    struct chunk *chunk = chunk_find(census, job.chunk);
    const struct stripe *stripe = stripe_around(chunk);
    struct tally tally = health_tally(census, chunk);
    job.partial = pending->kind == JOB_COPY && repair_settles_for_remains(census, chunk, &tally);
    if (stripe)
        describe_fragment(&order, stripe);
    else if (pending->kind == JOB_COMPACT)
        describe_compaction(&order, chunk);
    else if (!add_stripe(&order, job.chunk))
        job.sources = sources_of(&order, job.chunk, pending->server, &job.sources_count);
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
    if ((chunk->erasure.is_fragment && !stripe_around(chunk)) ||
        would_use_wrong_bytes(census, job) ||
        (job->kind == JOB_COMPACT && chunk_sizing(chunk) != SIZING_RUNNING &&
         chunk_sizing(chunk) != SIZING_DONE))
        return false;
    uint64_t queued_ms =
        job->server->lane_bytes[LANE_TRANSFER] * 1000 / census->settings.repair_rate;
    if (census->settings.zone_rate > 0)
        queued_ms +=
            job->server->crossing_bytes * 1000 / jobs_share_of_zone_rate(census, job->server);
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

static bool awaits_first_copy(const struct census *census, const struct pending_job *job)
{
    return job->kind == JOB_COMPACT && !job->compresses &&
           chunk_sizing(chunk_find(census, job->chunk)) == SIZING_RUNNING;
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
        if (awaits_first_copy(census, job))
            continue;
        if (awaits_metalog(census, job)) {
            held_back = true;
            continue;
        }
        job->sent_at = census->now;
        *ARENA_PUSH(arena, reply->jobs) = job_describe(census, job, arena);
    }
    return held_back;
}
