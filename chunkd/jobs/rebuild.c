#include "chunkd/jobs/rebuild.h"

#include <stdatomic.h>
#include <string.h>

#include "chunkd/store/chunk_check.h"
#include "chunkd/store/chunk_draft.h"
#include "common/address.h"
#include "common/chunk_transfer.h"
#include "common/clock.h"

enum {
    BATCH_SLICES = 256,
    STALL_MS = 10000,
    BUSY_TRIES = 10,
};

/* Where the slices of one chunk can be had. */
struct origin {
    uint64_t chunk;
    bool own; /* this server's copy comes first */
    const char **sources;
    size_t source_count;
    size_t favourite; /* the source to ask first: the last one that helped */
};

struct batch {
    uint32_t first, count;
    bool have[BATCH_SLICES];
    uint8_t payload[BATCH_SLICES * SLICE_PAYLOAD];
};

static int wait_for_turn(const struct rebuild *rebuild, uint64_t bytes)
{
    struct chunkd *chunkd = rebuild->chunkd;
    chunkd->traffic += bytes;
    uint64_t rate = chunkd->repair_rate;
    if (rate == 0)
        return caller_check(rebuild->caller);
    uint64_t before = rebuild->pace->free_at_us, start_us;
    do
        start_us = MAX(before, clock_ms() * 1000);
    while (!atomic_compare_exchange_weak(&rebuild->pace->free_at_us, &before,
                                         start_us + bytes * 1000000 / rate));
    int code;
    while (!(code = caller_check(rebuild->caller)) && clock_ms() < start_us / 1000)
        bell_sleep(&chunkd->stopping, MIN(start_us / 1000, clock_ms() + CALLER_CHECK_MS));
    return code;
}

static uint32_t count_missing(const struct batch *batch)
{
    uint32_t missing = 0;
    for (uint32_t i = 0; i < batch->count; i++)
        missing += !batch->have[i];
    return missing;
}

static void take_own(struct chunk_store *store, uint64_t chunk, struct batch *batch)
{
    struct chunk_handle *handle;
    if (chunk_store_find(store, chunk, &handle, NULL))
        return;
    for (uint32_t i = 0; i < batch->count; i++) {
        uint8_t slice[SLICE_SIZE];
        uint32_t index = batch->first + i;
        batch->have[i] = chunk_file_read(handle->fd, slice, SLICE_SIZE, chunk_file_offset(index)) ==
                             SLICE_SIZE &&
                         slice_is_intact(slice, chunk, index);
        if (batch->have[i])
            memcpy(batch->payload + (size_t)i * SLICE_PAYLOAD, slice, SLICE_PAYLOAD);
    }
    chunk_handle_release(handle);
}

static int take_remote(const struct rebuild *rebuild, uint64_t chunk, const char *source,
                       struct batch *batch, struct error *error)
{
    struct address address;
    int code = address_parse(source, ADDRESS_PORT_REQUIRED, &address, error);
    if (code)
        return code;
    struct chunk_read read = {.address = source,
                              .chunk = chunk,
                              .first_slice = batch->first,
                              .count = batch->count,
                              .stall_ms = STALL_MS,
                              .payload = batch->payload,
                              .have = batch->have};
    struct backoff backoff = {0};
    do
        code = chunk_transfer_read(rebuild->chunkd->http, &read, rebuild->caller, error);
    while (code == -E_BUSY && backoff.tries < BUSY_TRIES &&
           backoff_wait(&backoff, error->retry_after_ms, rebuild->caller) == 0);
    return code;
}

static int fill_batch(const struct rebuild *rebuild, struct origin *origin, struct batch *batch,
                      struct error *error)
{
    memset(batch->have, 0, sizeof batch->have);
    if (origin->own)
        take_own(rebuild->chunkd->store, origin->chunk, batch);
    uint32_t missing = count_missing(batch);
    if (wait_for_turn(rebuild, (uint64_t)missing * SLICE_SIZE))
        return error_set(error, -EINTR, "the job was stopped");
    if (missing == 0)
        return 0;

    /* Damage is the verdict only if every source has answered. */
    int verdict = error_set(error, -E_DAMAGED, "there is no source");
    for (size_t i = 0; i < origin->source_count; i++) {
        size_t index = (origin->favourite + i) % origin->source_count;
        struct error cause;
        int code = take_remote(rebuild, origin->chunk, origin->sources[index], batch, &cause);
        if (code == 0) {
            origin->favourite = index;
            return 0;
        }
        if (verdict == -E_DAMAGED)
            verdict = error_set(error, code == -ENOENT ? -E_DAMAGED : code, "%s", cause.message);
    }
    return error_wrap(error, verdict, "cannot get all of " CHUNK_FORMAT, origin->chunk);
}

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
        code = fill_batch(rebuild, origin, batch, error);
        if (code == 0)
            code = chunk_draft_write(draft, batch->payload + skip, part, error);
        offset += part;
        length -= part;
    }
    return code;
}

/* A job that is given twice finds its work done. */
static bool is_done(const struct rebuild *rebuild, uint32_t slices)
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
    if (trust_own && is_done(rebuild, job->slices))
        return 0;
    struct stored_chunk own;
    bool here = chunk_index_get(rebuild->chunkd->store->index, job->chunk, &own);
    struct origin origin = {job->chunk, trust_own && here, job->sources, job->sources_count, 0};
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
    if (is_done(rebuild, slices_for(length)))
        return 0;
    struct chunk_draft *draft = NULL;
    int code = chunk_draft_begin(rebuild->chunkd->store, job->chunk, slices_for(length), true,
                                 &draft, error);
    struct origin origin = {.own = true};
    for (size_t i = 0; i < job->ranges_count && code == 0; i++) {
        const struct job_range *range = &job->ranges[i];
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
