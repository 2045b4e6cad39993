#include "master/tasks/chunk_updates.h"

#include "common/base/log.h"
#include "master/chunks/encode/encoding.h"
#include "master/tasks/task_context.h"

enum {
    BATCH_MAX = 256,     /* deleting that many encoded chunks takes a few milliseconds */
    STRIPES_A_TURN = 16, /* each takes a commit, and seals are waiting */
};

static int submit(const struct task_context *context, const struct op *op, const char *what)
{
    struct cluster *cluster = context->cluster;
    SCOPED_ARENA(arena);
    struct error error;
    cluster_unlock(cluster);
    int code = committer_apply(context->committer, op, &arena, NULL, &error);
    if (code)
        log_debug("cannot %s chunks: %s", what, error.message);
    cluster_lock(cluster);
    return code;
}

/* Whatever fails here, a later visit asks for again. */
static int submit_chunks(const struct task_context *context, bool seal)
{
    struct cluster *cluster = context->cluster;
    struct census *census = cluster->census;
    struct id_queue *queue = seal ? &census->to_seal : &census->to_delete;
    uint64_t ids[BATCH_MAX];
    size_t count = 0;
    while (count < BATCH_MAX && queue->count > 0) {
        struct chunk *chunk = chunk_find(census, id_queue_pop(queue));
        if (chunk && (seal || !chunk_is_filling(chunk)))
            ids[count++] = chunk->id;
        else if (chunk)
            chunk->requested = false;
    }
    if (count == 0)
        return 0;
    struct op_seal sealing = {ids, count};
    struct op_delete_chunks deleting = {ids, count};
    int code = seal ? submit(context, &(struct op){.seal = &sealing}, "seal")
                    : submit(context, &(struct op){.delete_chunks = &deleting}, "delete");
    for (size_t i = 0; i < count; i++) {
        struct chunk *chunk = chunk_find(census, ids[i]);
        if (chunk)
            chunk->requested = false;
    }
    return code;
}

static int submit_digests(const struct task_context *context)
{
    struct cluster *cluster = context->cluster;
    SCOPED_ARENA(arena);
    GArray *queue = cluster->census->to_record;
    guint count = MIN(queue->len, BATCH_MAX);
    if (count == 0)
        return 0;
    struct op_set_digests op = {ARENA_NEW(&arena, struct chunk_digest, count), count};
    for (guint i = 0; i < count; i++) {
        const struct agreed_digest *agreed = &g_array_index(queue, struct agreed_digest, i);
        op.digests[i] = (struct chunk_digest){
            agreed->chunk,
            {arena_copy(&arena, agreed->sha256, sizeof agreed->sha256), sizeof agreed->sha256}};
    }
    int code = submit(context, &(struct op){.set_digests = &op}, "note the SHA-256 of");
    if (code == 0)
        g_array_remove_range(queue, 0, count); /* others only add to its end */
    return code;
}

static int submit_switches(const struct task_context *context)
{
    struct cluster *cluster = context->cluster;
    struct census *census = cluster->census;
    int code = 0;
    for (size_t i = 0; i < STRIPES_A_TURN && code == 0 && census->to_switch.count > 0; i++) {
        uint64_t id = id_queue_pop(&census->to_switch), fragments[FRAGMENTS_MAX];
        struct chunk *chunk = chunk_find(census, id);
        struct op_set_stripe op;
        if (chunk && encoding_prepare_switch(census, chunk, fragments, &op))
            code = submit(context, &(struct op){.set_stripe = &op}, "switch the stripe of");
        if ((chunk = chunk_find(census, id)))
            chunk->requested = false;
    }
    return code;
}

static int submit_drafts(const struct task_context *context)
{
    struct cluster *cluster = context->cluster;
    int code = 0;
    for (size_t i = 0; i < STRIPES_A_TURN && code == 0 && encoding_can_begin(cluster->census);
         i++) {
        struct op_add_fragments op;
        if (!encoding_begin(cluster->census, &op)) {
            cluster_yield(cluster);
            continue;
        }
        op.salt = cluster->chunk_salt;
        code = submit(context, &(struct op){.add_fragments = &op}, "add the fragments of");
        encoding_note_begun(cluster->census, op.chunk);
    }
    return code;
}

void *chunk_updates_run(void *argument)
{
    const struct task_context *context = argument;
    struct cluster *cluster = context->cluster;
    cluster_lock(cluster);
    while (!cluster->stopping) {
        if (!cluster_wants_operations(cluster)) {
            cluster_await_operations(cluster);
            continue;
        }
        bool failed = submit_chunks(context, true) != 0;
        failed |= submit_chunks(context, false) != 0;
        failed |= submit_digests(context) != 0;
        failed |= submit_switches(context) != 0;
        failed |= submit_drafts(context) != 0;
        if (failed)
            cluster_rest(cluster, cluster->census->settings.heartbeat_interval_ms);
    }
    cluster_unlock(cluster);
    return NULL;
}
