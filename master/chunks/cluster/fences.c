#include "master/chunks/cluster/fences.h"

#include <inttypes.h>

#include "common/env/clock.h"
#include "common/wire/geometry.h"
#include "master/chunks/cluster/cluster_state.h"

enum {
    ASK_AGAIN_MS = 1000, /* after a failure */
    STRAGGLER_MS =
        3000, /* for which a live member is waited for, though two others have reported */
    STUCK_MS = 30000,
};

struct member {
    uint64_t server;
    uint64_t job;
    uint64_t due_at;
    bool answered;
    struct job_outcome outcome; /* the latest; its note is in the fence's arena */
};

struct fence {
    uint64_t chunk;
    uint32_t committed; /* slices */
    uint64_t since;
    struct member *members;
    size_t members_count;
    struct arena arena;
};

static struct fence *find(const struct cluster *cluster, uint64_t chunk)
{
    for (const GList *link = cluster->fences.head; link; link = link->next)
        if (((struct fence *)link->data)->chunk == chunk)
            return link->data;
    return NULL;
}

void fences_forget(struct cluster *cluster, uint64_t chunk)
{
    struct fence *fence = find(cluster, chunk);
    if (!fence)
        return;
    g_queue_remove(&cluster->fences, fence);
    arena_free(&fence->arena);
    g_free(fence);
}

void fences_free(struct cluster *cluster)
{
    while (cluster->fences.head)
        fences_forget(cluster, ((struct fence *)cluster->fences.head->data)->chunk);
}

static bool has_reported(const struct member *member)
{
    return member->answered && member->outcome.error == 0;
}

static void exchange(struct fence *fence, struct member *member, uint64_t now,
                     const struct heartbeat *heartbeat, struct arena *arena,
                     struct heartbeat_reply *reply)
{
    for (size_t i = 0; i < heartbeat->outcomes_count && !has_reported(member); i++) {
        const struct job_outcome *outcome = &heartbeat->outcomes[i];
        if (outcome->id != member->job)
            continue;
        member->outcome = (struct job_outcome){.error = outcome->error};
        if (outcome->error == 0)
            schema_copy(job_outcome_schema(), outcome, &fence->arena, &member->outcome);
        member->answered = true;
        member->job = random_id();
        member->due_at = now + ASK_AGAIN_MS;
    }
    if (!has_reported(member) && now >= member->due_at)
        *ARENA_PUSH(arena, reply->jobs) = (struct job){
            .id = member->job, .kind = "fence", .chunk = fence->chunk, .slices = fence->committed};
}

void fences_exchange(struct cluster *cluster, const struct server *server,
                     const struct heartbeat *heartbeat, struct arena *arena,
                     struct heartbeat_reply *reply)
{
    for (const GList *link = cluster->fences.head; link && !cluster->behind; link = link->next) {
        struct fence *fence = link->data;
        for (size_t i = 0; i < fence->members_count; i++)
            if (fence->members[i].server == server->info.id)
                exchange(fence, &fence->members[i], cluster->census->now, heartbeat, arena, reply);
    }
}

static struct fence *begin(struct cluster *cluster, uint64_t chunk, const struct chunk_row *row)
{
    struct fence *fence = g_new(struct fence, 1);
    *fence = (struct fence){.chunk = chunk,
                            .committed = geometry_slices(geometry_of(chunk), row->length),
                            .since = cluster->census->now};
    for (size_t i = 0; i < row->chain_count; i++)
        *ARENA_PUSH(&fence->arena, fence->members) =
            (struct member){.server = row->chain[i], .job = random_id()};
    g_queue_push_tail(&cluster->fences, fence);
    return fence;
}

/* Each note repeats the ones before it, so that of the furthest append is taken. */
static struct tail_note choose_note(const struct fence *fence, struct arena *arena)
{
    struct tail_note best = {0}, note;
    uint32_t end = 0;
    for (const struct member *at = fence->members; at < fence->members + fence->members_count;
         at++) {
        if (!has_reported(at) || at->outcome.noted_end <= end ||
            schema_unpack(tail_note_schema(), at->outcome.note, arena, &note) < 0)
            continue;
        best = note;
        end = at->outcome.noted_end;
    }
    return best;
}

struct count {
    unsigned reports, sound;  /* the second leaves out those that are known to lack something */
    unsigned live, away;      /* of those that have not answered; the dead are in neither */
    unsigned without;         /* that do not have the chunk, or are forgotten */
    uint32_t longest, second; /* of the reports */
    uint32_t shortest;
};

static struct count count_members(const struct census *census, const struct fence *fence,
                                  uint32_t least)
{
    struct count count = {.shortest = UINT32_MAX};
    for (const struct member *at = fence->members; at < fence->members + fence->members_count;
         at++) {
        const struct server *server = server_find(census, at->server);
        enum server_state state = server ? server->state : SERVER_FORGOTTEN;
        uint32_t slices = at->outcome.slices;
        if (has_reported(at)) {
            count.reports++;
            count.sound += slices >= least;
            count.second = MAX(count.second, MIN(slices, count.longest));
            count.longest = MAX(count.longest, slices);
            count.shortest = MIN(count.shortest, slices);
        } else if (at->outcome.error == -ENOENT || state == SERVER_FORGOTTEN) {
            count.without++;
        } else if (!at->answered) {
            count.live += state == SERVER_LIVE;
            count.away += state == SERVER_AWAITED || state == SERVER_SUSPECT;
        }
    }
    return count;
}

bool fences_gather(struct cluster *cluster, uint64_t chunk, const struct chunk_row *row,
                   struct arena *arena, struct op_replay_tails *op)
{
    const struct fence *fence = find(cluster, chunk);
    fence = fence ? fence : begin(cluster, chunk, row);
    struct geometry geometry = geometry_of(chunk);
    *op = (struct op_replay_tails){chunk, .note = choose_note(fence, arena)};
    uint32_t least = geometry_slices(geometry, MIN(op->note.stored, row->capacity));
    const struct count count = count_members(cluster->census, fence, least);
    /* What only one of three sound copies has was never acknowledged, and is too frail to keep. */
    uint32_t slices = count.sound > 2 ? count.second : count.longest;
    op->length = MIN(geometry_bytes(geometry, slices), row->capacity);
    op->ragged = slices > fence->committed &&
                 (count.reports < fence->members_count || count.shortest < slices);
    if (count.sound >= 2)
        return count.live == 0 || cluster->census->now >= fence->since + STRAGGLER_MS;
    return count.reports > 0 ? count.live + count.away == 0 : count.without == fence->members_count;
}

int fences_check(struct cluster *cluster, struct error *error)
{
    cluster_lock(cluster);
    const struct fence *oldest = g_queue_peek_head(&cluster->fences);
    uint64_t chunk = oldest && cluster->census->now >= oldest->since + STUCK_MS ? oldest->chunk : 0;
    cluster_unlock(cluster);
    return chunk == 0 ? 0
                      : error_set(error, -E_BUSY,
                                  "some files wait for synced writes in chunk " CHUNK_FORMAT
                                  ", and too few of its chunkservers answer: start them, or run "
                                  "`gfsfs forget` on those that are lost",
                                  chunk);
}
