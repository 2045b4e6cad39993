#include "chunkd/jobs/rebuild.h"

#include <string.h>

#include "chunkd/jobs/origin.h"
#include "chunkd/jobs/ranges.h"
#include "chunkd/store/chunk_check.h"
#include "chunkd/store/chunk_draft.h"

static int pour(const struct rebuild *rebuild, struct origin *origin, struct chunk_draft *draft,
                struct error *error)
{
    g_autofree struct batch *batch = g_new(struct batch, 1);
    int code = 0;
    for (uint32_t first = 0; first < rebuild->job->slices && code == 0; first += BATCH_SLICES) {
        batch->first = first;
        batch->count = MIN(rebuild->job->slices - first, BATCH_SLICES);
        code = origin_fill(rebuild, origin, batch, error);
        if (code == 0)
            code =
                chunk_draft_write(draft, batch->payload,
                                  geometry_bytes(geometry_of(origin->chunk), batch->count), error);
    }
    return code;
}

bool rebuild_is_done(const struct rebuild *rebuild, uint32_t slices)
{
    struct chunk_store *store = rebuild->server->store;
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
    int code =
        chunk_draft_begin(rebuild->server->store, job, job->slices, with_reserve, &draft, error);
    if (code == 0)
        code = pour(rebuild, &origin, draft, error);
    if (code == 0)
        code = chunk_draft_install(draft, job->sha256, error);
    chunk_draft_free(draft);
    return code;
}

/* What a copy with gaps would do for this server. */
struct remains {
    uint32_t gained, lost;
    bool risky; /* a lost slice may yet be in the copy that it would replace */
};

/* Without a draft, it only counts. */
static int pour_remains(const struct rebuild *rebuild, struct origin origin,
                        struct chunk_draft *draft, struct remains *remains, struct error *error)
{
    g_autofree struct batch *batch = g_new(struct batch, 1);
    struct geometry geometry = geometry_of(origin.chunk);
    *remains = (struct remains){0};
    int code = 0;
    for (uint32_t first = 0; first < rebuild->job->slices && code == 0; first += BATCH_SLICES) {
        batch->first = first;
        batch->count = MIN(rebuild->job->slices - first, BATCH_SLICES);
        code = origin_fill(rebuild, &origin, batch, error);
        code = code == -E_DAMAGED ? 0 : code;
        remains->gained -= batch->own_count;
        for (uint32_t i = 0; i < batch->count && code == 0; i++) {
            *(batch->have[i] ? &remains->gained : &remains->lost) += 1;
            remains->risky |= !batch->have[i] && batch->own_unreadable[i];
            const uint8_t *payload = batch->payload + geometry_bytes(geometry, i);
            if (draft)
                code = batch->have[i] ? chunk_draft_write(draft, payload, geometry.payload, error)
                                      : chunk_draft_write_gap(draft, error);
        }
    }
    return code;
}

static bool is_worth_keeping(const struct remains *remains)
{
    return remains->gained > 0 && !remains->risky;
}

/* The job comes again for as long as the slices are lost, so a copy that is here already is written
 * anew only if it gains something. */
static int copy_remains(const struct rebuild *rebuild, struct origin origin, struct error *error)
{
    const struct job *job = rebuild->job;
    struct remains remains = {.gained = 1};
    struct chunk_draft *draft = NULL;
    int code = origin.own ? pour_remains(rebuild, origin, NULL, &remains, error) : 0;
    if (code == 0 && is_worth_keeping(&remains))
        code =
            chunk_draft_begin(rebuild->server->store, job, job->slices, origin.own, &draft, error);
    if (code == 0 && draft)
        code = pour_remains(rebuild, origin, draft, &remains, error);
    /* With nothing lost, it is for a plain copy to check the SHA-256. */
    if (code == 0 && draft && is_worth_keeping(&remains) && remains.lost > 0)
        code = chunk_draft_install(draft, (struct bytes){0}, error);
    chunk_draft_free(draft);
    return code ? code
                : error_set(error, -E_DAMAGED,
                            "slices of " CHUNK_FORMAT " that are intact nowhere: %u", job->chunk,
                            remains.lost);
}

int rebuild_copy(const struct rebuild *rebuild, bool trust_own, struct error *error)
{
    const struct job *job = rebuild->job;
    if (trust_own && rebuild_is_done(rebuild, job->slices))
        return 0;
    struct stored_chunk own;
    bool here = chunk_index_get(rebuild->server->store->index, job->chunk, &own);
    struct origin origin = {.chunk = job->chunk,
                            .own = trust_own && here,
                            .sources = job->sources,
                            .source_count = job->sources_count};
    int code = copy_from(rebuild, origin, here, error);
    if (code == -E_DAMAGED && job->partial && trust_own && job->stripes_count == 0)
        return copy_remains(rebuild, origin, error);

    /* Some copy has wrong slices with right checksums: lean on each source in turn. */
    origin.favourite = origin.own ? 0 : 1;
    origin.own = false;
    for (; code == -EILSEQ && origin.favourite < origin.source_count; origin.favourite++)
        code = copy_from(rebuild, origin, here, error);
    return code == -EILSEQ ? -E_DAMAGED : code;
}

static int compact(const struct rebuild *rebuild, struct ranges *ranges, struct error *error)
{
    const struct job *job = rebuild->job;
    uint64_t length = ranges_length(ranges);
    uint32_t slices = geometry_slices(geometry_of(job->chunk), length);
    if (rebuild_is_done(rebuild, slices))
        return 0;
    struct chunk_draft *draft = NULL;
    struct bytes bytes = {0};
    int code = chunk_draft_begin(rebuild->server->store, job, slices, true, &draft, error);
    for (uint64_t done = 0; done < length && code == 0; done += bytes.length)
        if ((code = ranges_peek(ranges, done, length - done, &bytes, error)) == 0)
            code = chunk_draft_write(draft, bytes.data, bytes.length, error);
    if (code == 0)
        code = chunk_draft_install(draft, job->sha256, error);
    chunk_draft_free(draft);
    return code == -EILSEQ ? -E_DAMAGED : code;
}

int rebuild_compact(const struct rebuild *rebuild, struct error *error)
{
    struct ranges *ranges = NULL;
    int code = ranges_open(rebuild, &ranges, error);
    if (code == 0)
        code = compact(rebuild, ranges, error);
    ranges_close(ranges);
    return code;
}
