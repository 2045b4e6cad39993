#include "chunkd/jobs/encode.h"

#include <string.h>

#include "chunkd/jobs/origin.h"
#include "chunkd/store/chunk_draft.h"
#include "chunkd/store/payload_hash.h"
#include "common/wire/reed_solomon.h"

enum {
    UNIT_BYTES = STRIPE_UNIT * SLICE_PAYLOAD,
    AUDIT_SLICES = 4 * STRIPE_UNIT, /* of each fragment at a time */
};

_Static_assert(POLICY_DATA_MAX *STRIPE_UNIT <= BATCH_SLICES, "a row fits in a batch");

struct encoder {
    struct stripe_shape shape;
    unsigned index;
    struct origin origin;
    struct reed_solomon plan; /* for a parity fragment */
    struct batch batch;
    uint8_t parity[UNIT_BYTES];
};

static uint32_t data_fragments(uint32_t coding)
{
    return (1U << policy_data(coding)) - 1;
}

/* Slices of the stripe, with zeros for what lies past the chunk's end. They go into the batch, at
 * `*payload`. */
static int fetch_padded(const struct rebuild *rebuild, struct encoder *encoder, uint32_t first,
                        uint32_t count, uint8_t **payload, struct error *error)
{
    struct batch *batch = &encoder->batch;
    struct geometry own = geometry_of(encoder->origin.chunk);
    uint64_t from = geometry_bytes(stripe_geometry(), first);
    uint64_t length = geometry_bytes(stripe_geometry(), count);
    uint64_t end = stripe_chunk_bytes(encoder->origin.chunk, encoder->shape);
    uint64_t held = MIN(length, MAX(end, from) - from);
    batch->first = geometry_slice_at(own, from);
    batch->count = geometry_slices(own, from + held) - batch->first;
    *payload = batch->payload + from % own.payload;
    int code = held > 0 ? origin_fill(rebuild, &encoder->origin, batch, error) : 0;
    memset(*payload + held, 0, length - held);
    return code;
}

static int encode_row(const struct rebuild *rebuild, struct encoder *encoder, uint32_t position,
                      struct chunk_draft *draft, struct error *error)
{
    unsigned data = policy_data(encoder->shape.coding);
    bool is_parity = encoder->index >= data;
    uint32_t unit = stripe_unit_at(encoder->shape, position);
    size_t length = geometry_bytes(stripe_geometry(), unit);
    struct stripe_place first = {is_parity ? 0 : encoder->index, position};
    uint8_t *payload;
    int code = fetch_padded(rebuild, encoder, stripe_slice_at(encoder->shape, first),
                            is_parity ? data * unit : unit, &payload, error);
    if (code)
        return code;
    if (!is_parity)
        return chunk_draft_write(draft, payload, length, error);
    uint8_t *blocks[FRAGMENTS_MAX];
    for (unsigned i = 0; i < data; i++)
        blocks[i] = payload + i * length;
    blocks[encoder->index] = encoder->parity;
    reed_solomon_run(&encoder->plan, blocks, length);
    return chunk_draft_write(draft, encoder->parity, length, error);
}

int encode_fragment(const struct rebuild *rebuild, struct error *error)
{
    const struct job *job = rebuild->job;
    const struct job_stripe *target = job->target;
    unsigned index = 0;
    while (target && index < target->fragments_count &&
           target->fragments[index].chunk != job->chunk)
        index++;
    if (!target || index == target->fragments_count)
        return error_set(error, -EINVAL, "the job's chunk is no fragment of its target");
    struct stripe_shape shape = {target->coding, target->slices};
    uint32_t slices = stripe_fragment_slices(shape);
    if (rebuild_is_done(rebuild, slices))
        return 0;

    g_autofree struct encoder *encoder = g_new(struct encoder, 1);
    encoder->shape = shape;
    encoder->index = index;
    encoder->origin = (struct origin){.chunk = target->chunk,
                                      .own = job->use_own,
                                      .sources = job->sources,
                                      .source_count = job->sources_count};
    if (index >= policy_data(shape.coding))
        reed_solomon_prepare(&encoder->plan, shape.coding, data_fragments(shape.coding),
                             1U << index);
    struct chunk_draft *draft = NULL;
    int code = chunk_draft_begin(rebuild->server->store, job, slices, true, &draft, error);
    for (uint32_t position = 0; position < slices && code == 0; position += STRIPE_UNIT)
        code = encode_row(rebuild, encoder, position, draft, error);
    if (code == 0)
        code = chunk_draft_install(draft, job->sha256, error);
    chunk_draft_free(draft);
    return code == -EILSEQ ? -E_DAMAGED : code;
}

struct audit {
    struct stripe_shape shape;
    struct reed_solomon plan;
    EVP_MD_CTX *hash;
    struct batch batch;
    uint8_t *blocks[FRAGMENTS_MAX]; /* the data as it was fetched, and the parity that it gives */
};

/* `position` starts a row. */
static int audit_rows(const struct rebuild *rebuild, struct audit *audit, uint32_t position,
                      struct error *error)
{
    const struct job_stripe *target = rebuild->job->target;
    struct batch *batch = &audit->batch;
    unsigned data = policy_data(target->coding);
    batch->first = position;
    batch->count = MIN((uint32_t)AUDIT_SLICES, stripe_fragment_slices(audit->shape) - position);
    size_t length = geometry_bytes(stripe_geometry(), batch->count);
    for (unsigned i = 0; i < target->fragments_count; i++) {
        const struct job_fragment *fragment = &target->fragments[i];
        struct origin origin = {.chunk = fragment->chunk,
                                .sources = fragment->sources,
                                .source_count = fragment->sources_count};
        int code = origin_fill(rebuild, &origin, batch, error);
        if (code)
            return code;
        if (i == data)
            reed_solomon_run(&audit->plan, audit->blocks, length);
        if (i < data)
            memcpy(audit->blocks[i], batch->payload, length);
        else if (memcmp(audit->blocks[i], batch->payload, length) != 0)
            return error_set(error, -E_DAMAGED,
                             "fragment %u of " CHUNK_FORMAT " is not the parity of its data", i,
                             target->chunk);
    }
    uint32_t end = MIN((position + batch->count) * data, target->slices);
    uint64_t chunk_bytes = stripe_chunk_bytes(target->chunk, audit->shape);
    for (uint32_t slice = position * data; slice < end; slice++) {
        uint64_t offset = MIN(geometry_bytes(stripe_geometry(), slice), chunk_bytes);
        struct stripe_place place = stripe_place_of(audit->shape, slice);
        payload_hash_add(audit->hash,
                         audit->blocks[place.fragment] +
                             geometry_bytes(stripe_geometry(), place.position - position),
                         MIN(chunk_bytes - offset, stripe_geometry().payload));
    }
    return 0;
}

int encode_audit(const struct rebuild *rebuild, struct error *error)
{
    const struct job *job = rebuild->job;
    if (!job->target || !job->sha256.length)
        return error_set(error, -EINVAL, "an audit needs a target and its SHA-256");
    uint32_t coding = job->target->coding;
    size_t count = job->target->fragments_count;
    g_autofree struct audit *audit = g_new(struct audit, 1);
    g_autofree uint8_t *room = g_malloc(count * AUDIT_SLICES * SLICE_PAYLOAD);
    audit->shape = (struct stripe_shape){coding, job->target->slices};
    audit->hash = payload_hash_new();
    for (size_t i = 0; i < count; i++)
        audit->blocks[i] = room + i * AUDIT_SLICES * SLICE_PAYLOAD;
    reed_solomon_prepare(&audit->plan, coding, data_fragments(coding),
                         ((1U << count) - 1) & ~data_fragments(coding));

    int code = 0;
    for (uint32_t position = 0; position < stripe_fragment_slices(audit->shape) && code == 0;
         position += AUDIT_SLICES)
        code = audit_rows(rebuild, audit, position, error);
    uint8_t sha256[SHA256_SIZE];
    payload_hash_finish(audit->hash, sha256);
    if (code == 0 && memcmp(sha256, job->sha256.data, SHA256_SIZE) != 0)
        return error_set(error, -E_DAMAGED,
                         "the fragments of " CHUNK_FORMAT " do not come to its SHA-256",
                         job->target->chunk);
    return code;
}
