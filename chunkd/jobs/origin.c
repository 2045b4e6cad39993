#include "chunkd/jobs/origin.h"

#include <stdatomic.h>
#include <string.h>

#include "common/base/address.h"
#include "common/env/clock.h"
#include "common/rpc/stripe_read.h"

enum {
    STALL_MS = 10000,
    BUSY_TRIES = 10,
};

static int keep_to(const struct rebuild *rebuild, uint64_t rate, _Atomic uint64_t *free_at_us,
                   uint64_t bytes)
{
    struct job_context *server = rebuild->server;
    if (rate == 0 || bytes == 0)
        return caller_check(rebuild->caller);
    uint64_t before = *free_at_us, start_us;
    do
        start_us = MAX(before, clock_ms() * 1000);
    while (!atomic_compare_exchange_weak(free_at_us, &before, start_us + bytes * 1000000 / rate));
    int code;
    while (!(code = caller_check(rebuild->caller)) && clock_ms() < start_us / 1000)
        wakeup_sleep(server->stopping, MIN(start_us / 1000, clock_ms() + CALLER_CHECK_MS));
    return code;
}

int origin_wait_for_turn(const struct rebuild *rebuild, uint64_t bytes)
{
    return keep_to(rebuild, rebuild->server->repair_rate, &rebuild->pace->free_at_us, bytes);
}

static int wait_for_turn(const struct rebuild *rebuild, uint64_t bytes)
{
    counter_add(&rebuild->server->traffic->fetched, bytes);
    return origin_wait_for_turn(rebuild, bytes);
}

static int wait_to_cross(const struct rebuild *rebuild, const char *source, uint64_t bytes)
{
    struct job_context *server = rebuild->server;
    for (size_t i = 0; i < rebuild->job->distant_count; i++) {
        if (strcmp(rebuild->job->distant[i], source) != 0)
            continue;
        int code = keep_to(rebuild, server->zone_rate, &rebuild->pace->zone_free_at_us, bytes);
        counter_add(&server->traffic->crossed, bytes);
        return code;
    }
    return 0;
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
    if (chunk_store_find(store, chunk, &handle, NULL)) {
        memset(batch->own_unreadable, true, sizeof batch->own_unreadable);
        return;
    }
    chunk_handle_read(handle, batch->first, batch->count, batch->payload, batch->have,
                      batch->own_unreadable);
    chunk_handle_release(handle);
}

/* A job may take longer than any grant lasts, so it signs one for each read. */
static const char *sign_grant(const struct rebuild *rebuild, struct arena *arena)
{
    return terms_sign(rebuild->server->terms, (struct chunk_grant){.kind = GRANT_READ_ALL}, arena);
}

/* `code` is the outcome of the first try. A source may be a moment behind in hearing of a term. */
static int outlast_busy(const struct rebuild *rebuild, const struct chunk_read *read, int code,
                        struct error *error)
{
    SCOPED_ARENA(arena);
    struct backoff backoff = {0};
    struct chunk_read again = *read;
    while ((code == -E_BUSY || code == -E_GRANT_EXPIRED) && backoff.tries < BUSY_TRIES &&
           backoff_wait(&backoff, error->retry_after_ms, rebuild->caller) == 0) {
        again.grant = sign_grant(rebuild, &arena);
        code = chunk_transfer_read(rebuild->server->http, &again, rebuild->caller, error);
    }
    return code;
}

static int take_remote(const struct rebuild *rebuild, uint64_t chunk, const char *source,
                       struct batch *batch, struct error *error)
{
    struct address address;
    int code = address_parse(source, ADDRESS_PORT_REQUIRED, &address, error);
    if (code)
        return code;
    if (wait_to_cross(rebuild, source, (uint64_t)count_missing(batch) * DISK_BLOCK))
        return error_set(error, -EINTR, "the job was stopped");
    SCOPED_ARENA(arena);
    struct chunk_read read = {.address = source,
                              .grant = sign_grant(rebuild, &arena),
                              .chunk = chunk,
                              .first_slice = batch->first,
                              .count = batch->count,
                              .stall_ms = STALL_MS,
                              .payload = batch->payload,
                              .have = batch->have};
    code = chunk_transfer_read(rebuild->server->http, &read, rebuild->caller, error);
    return outlast_busy(rebuild, &read, code, error);
}

static int fill_from_copies(const struct rebuild *rebuild, struct origin *origin,
                            struct batch *batch, struct error *error)
{
    memset(batch->have, 0, sizeof batch->have);
    memset(batch->own_unreadable, 0, sizeof batch->own_unreadable);
    if (origin->own)
        take_own(rebuild->server->store, origin->chunk, batch);
    uint32_t missing = count_missing(batch);
    batch->own_count = batch->count - missing;
    if (wait_for_turn(rebuild, (uint64_t)missing * DISK_BLOCK))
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

int origin_check_stripe(const struct job_stripe *stripe, struct error *error)
{
    if (!policy_is_coding(stripe->coding) ||
        stripe->fragments_count != policy_fragments(stripe->coding) || stripe->slices == 0 ||
        stripe->slices > STRIPE_SLICES_MAX)
        return error_set(error, -EINVAL, "the stripe of " CHUNK_FORMAT " is malformed",
                         stripe->chunk);
    for (size_t i = 0; i < stripe->fragments_count; i++) {
        if (geometry_of(stripe->fragments[i].chunk).format != stripe_geometry().format)
            return error_set(error, -EINVAL,
                             "fragment %zu of " CHUNK_FORMAT " has the wrong format", i,
                             stripe->chunk);
        for (size_t j = 0; j < stripe->fragments[i].sources_count; j++) {
            struct address address;
            int code = address_parse(stripe->fragments[i].sources[j], ADDRESS_PORT_REQUIRED,
                                     &address, error);
            if (code)
                return code;
        }
    }
    return 0;
}

static int transfer_fragments(void *context, struct chunk_read *reads,
                              struct chunk_outcome *outcomes, size_t count)
{
    const struct rebuild *rebuild = context;
    uint64_t slices = 0;
    for (size_t i = 0; i < count; i++) {
        reads[i].stall_ms = STALL_MS;
        uint64_t missing = 0;
        for (uint32_t j = 0; j < reads[i].count; j++)
            missing += !reads[i].have[j];
        if (wait_to_cross(rebuild, reads[i].address, missing * DISK_BLOCK))
            return -EINTR;
        slices += missing;
    }
    if (wait_for_turn(rebuild, slices * DISK_BLOCK))
        return -EINTR;
    SCOPED_ARENA(arena);
    const char *grant = sign_grant(rebuild, &arena);
    for (size_t i = 0; i < count; i++)
        reads[i].grant = grant;
    chunk_transfer_read_all(rebuild->server->http, reads, outcomes, count, NULL, rebuild->caller);
    for (size_t i = 0; i < count; i++)
        outcomes[i].code = outlast_busy(rebuild, &reads[i], outcomes[i].code, &outcomes[i].error);
    return 0;
}

/* The origin is the stripe's chunk, or else its fragment number `index`. */
static int fill_from_stripe(const struct rebuild *rebuild, struct origin *origin,
                            const struct job_stripe *stripe, unsigned index, struct batch *batch,
                            struct error *error)
{
    struct stripe_reader reader = {.shape = {stripe->coding, stripe->slices},
                                   .transfer = transfer_fragments,
                                   .context = (void *)rebuild};
    for (size_t i = 0; i < stripe->fragments_count; i++) {
        struct fragment_source *source = &reader.fragments[i];
        source->chunk = stripe->fragments[i].chunk;
        source->address_count = MIN(stripe->fragments[i].sources_count, FRAGMENT_SOURCES_MAX);
        for (size_t j = 0; j < source->address_count; j++)
            source->addresses[j] = stripe->fragments[i].sources[j];
        source->doubtful = origin->silent >> i & 1;
    }
    struct geometry geometry = geometry_of(origin->chunk);
    int code = origin->chunk == stripe->chunk
                   ? stripe_read(&reader, geometry_bytes(geometry, batch->first),
                                 geometry_bytes(geometry, batch->count), batch->payload, error)
                   : stripe_read_fragment(&reader, (struct stripe_place){index, batch->first},
                                          batch->count, batch->payload, error);
    for (size_t i = 0; i < stripe->fragments_count; i++)
        origin->silent |= reader.fragments[i].doubtful ? 1U << i : 0;
    return code ? error_wrap(error, code, "cannot get all of " CHUNK_FORMAT, stripe->chunk) : 0;
}

int origin_fill(const struct rebuild *rebuild, struct origin *origin, struct batch *batch,
                struct error *error)
{
    const struct job *job = rebuild->job;
    for (size_t i = 0; i < job->stripes_count; i++) {
        const struct job_stripe *stripe = &job->stripes[i];
        for (unsigned index = 0; index < stripe->fragments_count; index++)
            if (stripe->chunk == origin->chunk || stripe->fragments[index].chunk == origin->chunk)
                return fill_from_stripe(rebuild, origin, stripe, index, batch, error);
    }
    return fill_from_copies(rebuild, origin, batch, error);
}

int origin_read(const struct rebuild *rebuild, struct origin *origin, struct batch *batch,
                uint32_t first, uint32_t count, uint8_t *payload, struct error *error)
{
    struct geometry geometry = geometry_of(origin->chunk);
    int code = 0;
    for (uint32_t done = 0; done < count && code == 0; done += batch->count) {
        batch->first = first + done;
        batch->count = MIN(count - done, BATCH_ROOM);
        if ((code = origin_fill(rebuild, origin, batch, error)) == 0)
            memcpy(payload + geometry_bytes(geometry, done), batch->payload,
                   geometry_bytes(geometry, batch->count));
    }
    return code;
}
