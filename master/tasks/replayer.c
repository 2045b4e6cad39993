#include "master/tasks/replayer.h"

#include <inttypes.h>

#include "common/base/log.h"
#include "master/chunks/cluster/cluster_state.h"
#include "master/store/chunks.h"
#include "master/tasks/task_context.h"

struct abandoned_chunk {
    uint64_t id;
    struct chunk_row row;
};

struct abandoned {
    struct abandoned_chunk *chunks;
    size_t chunks_count;
};

static bool is_listed(const struct abandoned *list, uint64_t chunk)
{
    for (size_t i = 0; i < list->chunks_count; i++)
        if (list->chunks[i].id == chunk)
            return true;
    return false;
}

static struct abandoned list_abandoned(struct store *store, struct arena *arena)
{
    struct abandoned list = {0};
    struct txn *txn;
    if (store_begin_read(store, &txn, NULL) < 0)
        return list;
    struct scan scan;
    for (scan_start(&scan, txn, TABLE_TAILS, NULL, 0); scan_next(&scan);) {
        struct tail_row tail;
        scan_row(&scan, NULL, &tail);
        if (!tail.abandoned || is_listed(&list, tail.chunk))
            continue;
        struct abandoned_chunk *chunk = ARENA_PUSH(arena, list.chunks);
        chunk->id = tail.chunk;
        chunks_get(txn, tail.chunk, arena, &chunk->row);
    }
    return store_end(txn, NULL) < 0 ? (struct abandoned){0} : list;
}

/* False if it has to be tried again. */
static bool replay(const struct task_context *context, const struct abandoned_chunk *chunk,
                   struct arena *arena)
{
    struct cluster *cluster = context->cluster;
    struct op_replay_tails op;
    struct error error;
    cluster_lock(cluster);
    bool ready = fences_gather(cluster, chunk->id, &chunk->row, arena, &op);
    cluster_unlock(cluster);
    if (!ready)
        return true;
    if (committer_apply(context->committer, &(struct op){.replay_tails = &op}, arena, NULL,
                        &error)) {
        log_debug("cannot replay chunk " CHUNK_FORMAT ": %s", chunk->id, error.message);
        return false;
    }
    log_info("chunk " CHUNK_FORMAT " of session %016" PRIx64
             " is replayed; its note had %zu writes",
             chunk->id, chunk->row.writer, op.note.writes_count);
    cluster_lock(cluster);
    fences_forget(cluster, chunk->id);
    cluster_unlock(cluster);
    return true;
}

void *replayer_run(void *argument)
{
    const struct task_context *context = argument;
    struct cluster *cluster = context->cluster;
    cluster_lock(cluster);
    while (cluster_await_progress(cluster)) {
        SCOPED_ARENA(arena);
        cluster_unlock(cluster);
        const struct abandoned list = list_abandoned(context->store, &arena);
        bool failed = false;
        for (size_t i = 0; i < list.chunks_count; i++)
            failed |= !replay(context, &list.chunks[i], &arena);
        cluster_lock(cluster);
        if (failed)
            cluster_rest(cluster, context->heartbeat_interval_ms);
    }
    cluster_unlock(cluster);
    return NULL;
}
