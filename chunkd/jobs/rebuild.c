#include "chunkd/jobs/rebuild.h"

#include <string.h>

#include "chunkd/jobs/origin.h"
#include "chunkd/store/chunk_check.h"
#include "chunkd/store/chunk_draft.h"

static int pour(const struct rebuild *rebuild, struct origin *origin, uint64_t offset,
                uint64_t length, struct chunk_draft *draft, struct error *error)
{
    g_autofree struct batch *batch = g_new(struct batch, 1);
    int code = 0;
    while (length > 0 && code == 0) {
        size_t skip = offset % SLICE_PAYLOAD;
        size_t part = MIN(length, sizeof batch->payload - skip);
        batch->first = (uint32_t)(offset / SLICE_PAYLOAD);
        batch->count = slices_for(skip + part);
        code = origin_fill(rebuild, origin, batch, error);
        if (code == 0)
            code = chunk_draft_write(draft, batch->payload + skip, part, error);
        offset += part;
        length -= part;
    }
    return code;
}

bool rebuild_is_done(const struct rebuild *rebuild, uint32_t slices)
{
    struct chunk_store *store = rebuild->chunkd->store;
    struct bytes wanted = rebuild->job->sha256;
    struct chunk_check check = {.id = rebuild->job->chunk, .from_disk = true};
    struct stored_chunk own;
    return chunk_index_get(store->index, check.id, &own) && own.label.kind == CHUNK_FILE_SEALED &&
           own.label.number == slices && own.damaged_count == 0 &&
           chunk_check_run(store, &check, rebuild->caller, NULL) == 0 &&
           (wanted.length == 0 || memcmp(wanted.data, check.sha256, SHA256_SIZE) == 0);
}

static int copy_from(const struct rebuild *rebuild, struct origin origin, bool with_reserve,
                     struct error *error)
{
    const struct job *job = rebuild->job;
    struct chunk_draft *draft = NULL;
    int code = chunk_draft_begin(rebuild->chunkd->store, job->chunk, job->slices, with_reserve,
                                 &draft, error);
    if (code == 0)
        code = pour(rebuild, &origin, 0, (uint64_t)job->slices * SLICE_PAYLOAD, draft, error);
    if (code == 0)
        code = chunk_draft_install(draft, job->sha256, error);
    chunk_draft_free(draft);
    return code;
}

int rebuild_copy(const struct rebuild *rebuild, bool trust_own, struct error *error)
{
    const struct job *job = rebuild->job;
    if (trust_own && rebuild_is_done(rebuild, job->slices))
        return 0;
    struct stored_chunk own;
    bool here = chunk_index_get(rebuild->chunkd->store->index, job->chunk, &own);
    struct origin origin = {.chunk = job->chunk,
                            .own = trust_own && here,
                            .sources = job->sources,
                            .source_count = job->sources_count};
    int code = copy_from(rebuild, origin, here, error);

    /* Some copy has wrong slices with right checksums: lean on each source in turn. */
    origin.favourite = origin.own ? 0 : 1;
    origin.own = false;
    for (; code == -EILSEQ && origin.favourite < origin.source_count; origin.favourite++)
        code = copy_from(rebuild, origin, here, error);
    return code == -EILSEQ ? -E_DAMAGED : code;
}

int rebuild_compact(const struct rebuild *rebuild, struct error *error)
{
    const struct job *job = rebuild->job;
    const uint64_t most = (uint64_t)CHUNK_SLICES_MAX * SLICE_PAYLOAD;
    uint64_t length = 0;
    for (size_t i = 0; i < job->ranges_count; i++) {
        const struct job_range *range = &job->ranges[i];
        if (range->length > most - length || range->offset > most - range->length)
            return error_set(error, -EINVAL, "the ranges do not fit in a chunk");
        length += range->length;
    }
    if (rebuild_is_done(rebuild, slices_for(length)))
        return 0;
    struct chunk_draft *draft = NULL;
    int code = chunk_draft_begin(rebuild->chunkd->store, job->chunk, slices_for(length), true,
                                 &draft, error);
    struct origin origin = {.own = true};
    for (size_t i = 0; i < job->ranges_count && code == 0; i++) {
        const struct job_range *range = &job->ranges[i];
        origin.silent = origin.chunk == range->chunk ? origin.silent : 0;
        origin.chunk = range->chunk;
        origin.sources = range->sources;
        origin.source_count = range->sources_count;
        code = pour(rebuild, &origin, range->offset, range->length, draft, error);
    }
    if (code == 0)
        code = chunk_draft_install(draft, job->sha256, error);
    chunk_draft_free(draft);
    return code == -EILSEQ ? -E_DAMAGED : code;
}
