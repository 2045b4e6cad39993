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

static uint64_t saving_of(const struct layout *layout)
{
    return layout->emptied_bytes -
           MIN(chunk_disk_bytes_at_most(layout->length), layout->emptied_bytes);
}

static void start_jobs(struct mover *mover, struct move *move, const struct holders *targets)
{
    struct census *census = mover->census;
    struct move_counts *counts = &mover->counts[move->layout.hurried];
    struct chunk *chunk = chunk_find(census, move->chunk);
    chunk->compaction.filling = true;
    for (size_t i = 0; i < targets->count; i++)
        if (server_takes_copies(targets->servers[i]))
            job_start_new(census, chunk, targets->servers[i], targets->tiers[i], JOB_COMPACT)
                ->ranges = g_array_ref(move->layout.ranges);
    mark_sources(mover, move, true);
    move->gain =
        chunk_on_all_disks(census, chunk, saving_of(&move->layout)) / census->settings.copies;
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
    const struct move_request request = {.policy = layout->policy,
                                         .length = layout->length,
                                         .sources = (uint64_t *)move->sources->data,
                                         .sources_count = move->sources->len,
                                         .empties = layout->emptied_chunks > 0,
                                         .hurried = layout->hurried};
    struct holders targets;
    int code = mover_is_paused(mover)
                   ? -E_BUSY
                   : move_targets_choose(census, &request, &targets, &move->least);
    struct op_add_chunk add = {.salt = mover->cluster->chunk_salt,
                               .length = layout->length,
                               .policy = layout->policy,
                               .format = chunk_format_choose(census, CHUNK_FORMAT_NEWEST)};
    census->adding_chunk = true;
    if (code == 0 && (code = submit(mover, &(struct op){.add_chunk = &add}, &move->chunk)) < 0)
        mover->paused_until = census->now + census->settings.heartbeat_interval_ms;
    census->adding_chunk = false;
    if (code == 0 && !chunk_find(census, move->chunk))
        code = -E_SEALED;
    if (code == 0)
        start_jobs(mover, move, &targets);
    else
        move_free(move);
    return code;
}

enum filling {
    FILLING_GOES_ON,
    FILLING_DONE,
    FILLING_FAILED
};

/* Copies that could not be made are left to repair, if the move can do without them. */
static enum filling check_filling(const struct mover *mover, const struct move *move)
{
    const struct census *census = mover->census;
    struct chunk *chunk = chunk_find(census, move->chunk);
    if (!chunk || census->now >= move->until)
        return FILLING_FAILED;
    bool compacting = false;
    FOR_EACH_COPY (copy, chunk)
        compacting |= copy->state == COPY_ABSENT && copy_server(census, copy)->state == SERVER_LIVE;
    struct tally tally = health_tally(census, chunk);
    /* It would be deleted unfinished, or else repair would begin it again. */
    if (compacting && chunk->live == 0 && !chunk->repair.troubled)
        return FILLING_GOES_ON;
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
        struct op_move_extents op = {move->chunk, &g_array_index(moves, struct extent_move, done),
                                     MIN(moves->len - done, MOVES_AN_OPERATION)};
        uint64_t moved = 0;
        if (mover->cluster->stopping || check_filling(mover, move) != FILLING_DONE ||
            submit(mover, &(struct op){.move_extents = &op}, &moved) != 0)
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
    mover->census->work.reclaimed_bytes += saving_of(&move->layout);
    end(mover, move);
}

static void fail(struct mover *mover, struct move *move)
{
    struct census *census = mover->census;
    struct chunk *chunk = chunk_find(census, move->chunk);
    /* Damage that nobody knows of would otherwise fail the same plan again and again. */
    struct tally tally = chunk ? health_tally(census, chunk) : (struct tally){0};
    bool unreadable = chunk && ((chunk->repair.troubled && tally.whole == 0) || tally.disputed);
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
        finished = filling == FILLING_DONE;
        if (finished && (move->layout.of_files ? swap_files : swap_chunks)(mover, move))
            succeed(mover, move);
        else if (filling != FILLING_GOES_ON)
            fail(mover, move);
        if (!move->chunk && mover->census->now >= move->until) {
            mark_sources(mover, move, false);
            move_free(move);
            g_queue_delete_link(&mover->moves, link);
        }
    }
    return finished;
}
