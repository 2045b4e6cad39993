#include "master/tasks/mover.h"

#include "common/base/log.h"
#include "master/chunks/census/chunk_format.h"
#include "master/chunks/census/faults.h"
#include "master/chunks/census/health.h"
#include "master/chunks/census/move_targets.h"
#include "master/chunks/census/pressure.h"
#include "master/chunks/census/stripes.h"
#include "master/chunks/cluster/cluster_state.h"
#include "master/chunks/compact/chunk_users.h"
#include "master/chunks/encode/compression.h"

enum {
    MOVES_AN_OPERATION = 128,
    SWAP_PASSES = 3, /* a clone or a snapshot may take up old extents during one */
    FILL_TIMEOUT_MS = 30 * 60 * 1000,
};

/* Heartbeats for which a chunk is left alone after so many failed moves. */
static const unsigned RESTS[MOVE_FAILURES_MAX + 1] = {1, 1, 4, 128};

struct move {
    struct layout layout;
    GArray *sources; /* uint64_t */
    uint64_t chunk;  /* the new one; 0 once the move has failed, and its sources are resting */
    unsigned least;  /* copies that it must have */
    unsigned copies; /* that it was to have */
    uint64_t saving; /* in one copy */
    uint64_t gain;
    uint64_t until; /* when it is given up, or the rest ends */
};

struct mover {
    const struct task_context *context;
    struct cluster *cluster;
    struct census *census;
    GQueue moves;
    uint64_t paused_until;        /* the store has refused a new chunk */
    struct move_counts counts[2]; /* by `hurried` */
};

struct mover *mover_new(const struct task_context *context)
{
    struct mover *mover = g_new(struct mover, 1);
    *mover = (struct mover){
        .context = context, .cluster = context->cluster, .census = context->cluster->census};
    return mover;
}

static void move_free(void *pointer)
{
    struct move *move = pointer;
    layout_clear(&move->layout);
    g_array_unref(move->sources);
    g_free(move);
}

void mover_free(struct mover *mover)
{
    g_queue_clear_full(&mover->moves, move_free);
    g_free(mover);
}

const struct move_counts *mover_counts(const struct mover *mover, bool hurried)
{
    return &mover->counts[hurried];
}

bool mover_is_paused(const struct mover *mover)
{
    return mover->census->now < mover->paused_until;
}

static int submit(struct mover *mover, const struct op *op, uint64_t *number)
{
    SCOPED_ARENA(arena);
    struct error error;
    struct result result = {0};
    cluster_unlock(mover->cluster);
    int code = committer_apply(mover->context->committer, op, &arena, &result, &error);
    if (code)
        log_warning("compaction is put off: %s", error.message);
    cluster_lock(mover->cluster);
    *number = result.number;
    return code;
}

static struct chunk *source_at(const struct mover *mover, const struct move *move, guint index)
{
    return chunk_find(mover->census, g_array_index(move->sources, uint64_t, index));
}

/* A move of a file's ranges takes little from each chunk, and keeps no other move from them. */
static void mark_sources(struct mover *mover, const struct move *move, bool moving)
{
    for (guint i = 0; i < move->sources->len && !move->layout.of_files; i++) {
        struct chunk *source = source_at(mover, move, i);
        if (source)
            source->compaction.moving = moving;
    }
    mover->census->changes++;
}

/* A layout counts plain bytes. */
static uint64_t saving_of(const struct mover *mover, const struct move *move)
{
    const struct layout *layout = &move->layout;
    double plain = 1, stored = 1;
    for (guint i = 0; i < move->sources->len; i++) {
        const struct chunk *source = source_at(mover, move, i);
        plain += source ? chunk_plain_length(source) : 0;
        stored += source ? source->length : 0;
    }
    uint64_t dead = layout->emptied_bytes -
                    MIN(chunk_disk_bytes_at_most(layout->length), layout->emptied_bytes);
    return (uint64_t)((double)dead * (stored / plain));
}

static void start_jobs(struct mover *mover, struct move *move, const struct holders *targets,
                       enum packing packing)
{
    struct census *census = mover->census;
    struct move_counts *counts = &mover->counts[move->layout.hurried];
    struct chunk *chunk = chunk_find(census, move->chunk);
    chunk->compaction.filling = true;
    size_t turn = packing == PACKING_PLAIN
                      ? 0
                      : (size_t)g_rand_int_range(census->random, 0, (gint32)targets->count);
    for (size_t i = 0; i < targets->count; i++) {
        size_t nth = (turn + i) % targets->count;
        struct server *server = targets->servers[nth];
        if (!server_takes_copies(server))
            continue;
        struct pending_job *job =
            job_start_new(census, chunk, server, targets->tiers[nth], JOB_COMPACT);
        job->ranges = g_array_ref(move->layout.ranges);
        job->compresses = packing != PACKING_PLAIN && move->copies == 0;
        job->probes = packing == PACKING_PROBE;
        if (job->compresses)
            compressed_of(chunk)->sizing = SIZING_RUNNING;
        move->copies++;
    }
    mark_sources(mover, move, true);
    move->saving = saving_of(mover, move);
    move->gain = chunk_on_all_disks(census, chunk, move->saving) / census->settings.copies;
    move->until = census->now + FILL_TIMEOUT_MS;
    counts->running++;
    counts->gain += move->gain;
    census->pressure.moves++;
    g_queue_push_tail(&mover->moves, move);
}

int mover_start(struct mover *mover, struct layout *layout)
{
    struct census *census = mover->census;
    struct move *move = g_new(struct move, 1);
    *move = (struct move){.layout = *layout, .sources = layout_sources(layout)};
    struct move_request request = {.policy = layout->policy,
                                   .length = layout->length,
                                   .sources = (uint64_t *)move->sources->data,
                                   .sources_count = move->sources->len,
                                   .empties = layout->emptied_chunks > 0,
                                   .hurried = layout->hurried};
    enum packing packing = compression_choose(census, &request);
    if (packing != PACKING_PLAIN)
        request.length = frames_stored_at_most(request.length);
    struct holders targets;
    int code = mover_is_paused(mover)
                   ? -E_BUSY
                   : move_targets_choose(census, &request, &targets, &move->least);
    struct op_add_chunk add = {.salt = mover->cluster->chunk_salt,
                               .length = layout->length,
                               .policy = layout->policy,
                               .format = chunk_format_choose(census, CHUNK_FORMAT_NEWEST),
                               .compressed = packing != PACKING_PLAIN};
    census->adding_chunk = true;
    if (code == 0 && (code = submit(mover, &(struct op){.add_chunk = &add}, &move->chunk)) < 0)
        mover->paused_until = census->now + census->settings.heartbeat_interval_ms;
    census->adding_chunk = false;
    if (code == 0 && !chunk_find(census, move->chunk))
        code = -E_SEALED;
    if (code == 0)
        start_jobs(mover, move, &targets, packing);
    else
        move_free(move);
    return code;
}

enum filling {
    FILLING_GOES_ON,
    FILLING_DONE,
    FILLING_DECLINED, /* the bytes do not compress */
    FILLING_FAILED
};

/* Copies that could not be made are left to repair, if the move can do without them. */
static enum filling check_filling(const struct mover *mover, const struct move *move)
{
    const struct census *census = mover->census;
    struct chunk *chunk = chunk_find(census, move->chunk);
    if (!chunk || census->now >= move->until || chunk_sizing(chunk) == SIZING_ABANDONED)
        return FILLING_FAILED;
    if (chunk_sizing(chunk) != SIZING_DONE)
        return chunk_sizing(chunk) == SIZING_DECLINED ? FILLING_DECLINED : FILLING_GOES_ON;
    bool compacting = false;
    FOR_EACH_COPY (copy, chunk)
        compacting |= copy->state == COPY_ABSENT && copy_server(census, copy)->state == SERVER_LIVE;
    struct tally tally = health_tally(census, chunk);
    /* It would be deleted unfinished, or else repair would begin it again. */
    if (compacting && chunk->live == 0 && !chunk->repair.troubled)
        return FILLING_GOES_ON;
    /* A server that could not take the frames may have found them wrong. */
    if (compressed_of(chunk) && chunk->repair.troubled && tally.whole < MIN(move->copies, 2))
        return compacting ? FILLING_GOES_ON : FILLING_FAILED;
    if (tally.confirmed >= move->least && !tally.disputed)
        return FILLING_DONE;
    if (chunk->repair.troubled && trouble_is_lasting(census, chunk))
        return FILLING_FAILED;
    return tally.transferring || (tally.whole >= move->least && !tally.disputed) ? FILLING_GOES_ON
                                                                                 : FILLING_FAILED;
}

/* False if the new chunk has lost copies meanwhile, or the store takes no changes. */
static bool swap(struct mover *mover, const struct move *move, GArray *moves, uint64_t *total)
{
    for (guint done = 0; done < moves->len; done += MOVES_AN_OPERATION) {
        if (mover->cluster->stopping || check_filling(mover, move) != FILLING_DONE)
            return false;
        const struct chunk *chunk = chunk_find(mover->census, move->chunk);
        struct op_move_extents op = {.chunk = move->chunk,
                                     .moves = &g_array_index(moves, struct extent_move, done),
                                     .moves_count = MIN(moves->len - done, MOVES_AN_OPERATION),
                                     .stored = compressed_of(chunk) ? chunk->length : 0};
        uint64_t moved = 0;
        if (submit(mover, &(struct op){.move_extents = &op}, &moved) != 0)
            return false;
        mover->census->work.compacted_bytes += moved;
        *total += moved;
    }
    return true;
}

static bool swap_files(struct mover *mover, const struct move *move)
{
    const GArray *segments = move->layout.segments;
    g_autoptr(GArray) moves = g_array_new(false, false, sizeof(struct extent_move));
    for (guint i = 0; i < segments->len; i++) {
        const struct segment *each = &g_array_index(segments, struct segment, i);
        const struct extent_move next = {
            each->ino,
            {each->file_offset, each->range.length, each->range.chunk, each->range.offset},
            each->new_offset};
        g_array_append_val(moves, next);
    }
    return swap(mover, move, moves, &mover->census->work.reordered_bytes);
}

/* For the extents of `source` that lie in the layout now. */
static GArray *list_moves(struct mover *mover, const struct layout *layout, uint64_t source)
{
    struct cluster *cluster = mover->cluster;
    struct chunk_users users;
    GArray *moves = g_array_new(false, false, sizeof(struct extent_move));
    cluster_unlock(cluster);
    chunk_users_read(cluster->store, source, mover->census->settings.copies, &users, NULL);
    for (guint i = 0; i < users.extents->len; i++) {
        const struct file_extent *next = &g_array_index(users.extents, struct file_extent, i);
        const struct segment *segment = segments_find(layout->segments, &next->extent);
        if (!segment || next->policy != layout->policy)
            continue;
        struct extent_move move = {next->ino, next->extent,
                                   segment->new_offset + next->extent.chunk_offset -
                                       segment->range.offset};
        g_array_append_val(moves, move);
    }
    g_array_unref(users.extents);
    cluster_lock(cluster);
    return moves;
}

static bool swap_chunks(struct mover *mover, const struct move *move)
{
    for (guint i = 0; i < move->sources->len; i++) {
        uint64_t moved = 1;
        for (int pass = 0; pass < SWAP_PASSES && moved > 0; pass++) {
            const struct chunk *source = source_at(mover, move, i);
            if (!source || source->live == 0 || (pass > 0 && move->layout.emptied_chunks == 0))
                break;
            g_autoptr(GArray) moves = list_moves(mover, &move->layout, source->id);
            moved = 0;
            if (!swap(mover, move, moves, &moved))
                return false;
        }
    }
    return true;
}

static void end(struct mover *mover, struct move *move)
{
    struct move_counts *counts = &mover->counts[move->layout.hurried];
    struct chunk *chunk = chunk_find(mover->census, move->chunk);
    if (chunk) {
        chunk->compaction.filling = false;
        chunk_touch(mover->census, chunk);
    }
    move->chunk = 0;
    move->until = 0;
    counts->running--;
    counts->gain -= move->gain;
    mover->census->pressure.moves--;
}

static void succeed(struct mover *mover, struct move *move)
{
    mover->counts[move->layout.hurried].done++;
    mover->census->work.compactions++;
    mover->census->work.reclaimed_bytes += move->saving;
    end(mover, move);
}

static bool decline(struct mover *mover, struct move *move)
{
    struct op_note_incompressible op = {move->chunk, (uint64_t *)move->sources->data,
                                        move->sources->len};
    if (submit(mover, &(struct op){.note_incompressible = &op}, &(uint64_t){0}) != 0)
        return false;
    mover->counts[move->layout.hurried].done++;
    end(mover, move);
    return true;
}

static void fail(struct mover *mover, struct move *move)
{
    struct census *census = mover->census;
    struct chunk *chunk = chunk_find(census, move->chunk);
    /* Damage that nobody knows of would otherwise fail the same plan again and again. */
    struct tally tally = chunk ? health_tally(census, chunk) : (struct tally){0};
    unsigned unchecked = chunk && compressed_of(chunk);
    bool unreadable =
        chunk && ((chunk->repair.troubled && tally.whole <= unchecked) || tally.disputed);
    unsigned failures = 0;
    for (guint i = 0; i < move->sources->len; i++) {
        struct chunk *source = source_at(mover, move, i);
        if (!source)
            continue;
        if (unreadable && source->repair.health == HEALTH_OK)
            stripe_doubt_sources(census, source);
        if (unreadable && source->compaction.failures < MOVE_FAILURES_MAX)
            source->compaction.failures++;
        failures = MAX(failures, source->compaction.failures);
    }
    mover->counts[move->layout.hurried].failed++;
    end(mover, move);
    move->until = census->now + RESTS[failures] * census->settings.heartbeat_interval_ms;
}

bool mover_advance(struct mover *mover)
{
    bool finished = false;
    for (GList *link = mover->moves.head, *next = NULL; link && !finished; link = next) {
        struct move *move = link->data;
        next = link->next;
        enum filling filling = move->chunk ? check_filling(mover, move) : FILLING_GOES_ON;
        finished = filling == FILLING_DONE || filling == FILLING_DECLINED;
        if (filling == FILLING_DONE &&
            (move->layout.of_files ? swap_files : swap_chunks)(mover, move))
            succeed(mover, move);
        else if (filling != FILLING_GOES_ON &&
                 !(filling == FILLING_DECLINED && decline(mover, move)))
            fail(mover, move);
        if (!move->chunk && mover->census->now >= move->until) {
            mark_sources(mover, move, false);
            move_free(move);
            g_queue_delete_link(&mover->moves, link);
        }
    }
    return finished;
}
