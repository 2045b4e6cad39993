#include "master/chunks/cluster/job_review.h"

#include <string.h>

#include "common/base/log.h"
#include "master/chunks/census/census.h"
#include "master/store/chunks.h"
#include "master/store/health.h"

static bool is_kind(const struct job *job, const char *kind)
{
    return strcmp(job->kind, kind) == 0;
}

static void add_digest(struct txn *txn, struct job *job, struct arena *arena)
{
    if (job->sources_count == 0 && job->stripes_count == 0 && !job->target &&
        !is_kind(job, "verify"))
        return;
    struct chunk_row row;
    uint64_t chunk = job->target && is_kind(job, "audit") ? job->target->chunk : job->chunk;
    if (chunks_get(txn, chunk, arena, &row) && row.sha256.length > 0)
        job->sha256 = (struct bytes){arena_copy(arena, row.sha256.data, row.sha256.length),
                                     row.sha256.length};
}

static bool is_safe(struct txn *txn, const struct job *job)
{
    if (!is_kind(job, "delete"))
        return true;
    if (!txn)
        return false;
    bool lost = chunks_is_lost(txn, job->chunk);
    if (store_take_unreadable(txn, NULL) < 0)
        return false;
    if (!lost)
        return true;
    log_error("the store is damaged: files use chunk " CHUNK_FORMAT ", which it lacks. Its copies "
              "are kept. " STORE_DAMAGE_ADVICE,
              job->chunk);
    return false;
}

void job_review_reply(struct store *store, struct heartbeat_reply *reply, struct arena *arena)
{
    struct txn *txn;
    /* A job that is taken out comes again, and a copy without a digest has its report checked. */
    if (reply->jobs_count == 0 || store_begin_read(store, &txn, NULL) != 0)
        txn = NULL;
    size_t kept = 0;
    for (size_t i = 0; i < reply->jobs_count; i++) {
        if (txn)
            add_digest(txn, &reply->jobs[i], arena);
        if (is_safe(txn, &reply->jobs[i]))
            reply->jobs[kept++] = reply->jobs[i];
    }
    reply->jobs_count = kept;
    if (txn)
        store_end(txn, NULL);
}
