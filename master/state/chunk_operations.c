/* The operations with which the master keeps its chunks and servers in order. */
#include <inttypes.h>

#include "common/env/clock.h"
#include "common/wire/stripe.h"
#include "master/state/apply.h"
#include "master/state/policies.h"
#include "master/store/chunks.h"
#include "master/store/extents.h"
#include "master/store/holds.h"
#include "master/store/policy_rows.h"

int apply_delete_chunks(struct apply *apply, const struct op_delete_chunks *op)
{
    struct hold_list holds;
    holds_list(apply->txn, apply->arena, &holds);
    for (size_t i = 0; i < op->chunks_count; i++) {
        struct chunk_row row;
        if (chunks_get(apply->txn, op->chunks[i], apply->arena, &row) &&
            !holds_keep(&holds, op->chunks[i], row.released))
            apply->result->number += chunks_delete(apply->txn, op->chunks[i]);
    }
    return 0;
}

int apply_set_server(struct apply *apply, const struct op_set_server *op)
{
    if (op->forget)
        store_delete(apply->txn, TABLE_SERVERS, KEY(op->forget));
    if (op->save)
        store_put(apply->txn, TABLE_SERVERS, KEY(op->save->server.id), op->save);
    return 0;
}

int apply_set_digests(struct apply *apply, const struct op_set_digests *op)
{
    for (size_t i = 0; i < op->digests_count; i++) {
        const struct chunk_digest *digest = &op->digests[i];
        struct chunk_row row;
        if (!chunks_get(apply->txn, digest->chunk, apply->arena, &row) || !row.sealed ||
            row.sha256.length > 0)
            continue;
        row.sha256 = digest->sha256;
        chunks_put(apply->txn, digest->chunk, &row);
    }
    return 0;
}

int apply_add_chunk(struct apply *apply, const struct op_add_chunk *op)
{
    struct chunk_row row = {.sealed = true,
                            .length = op->length,
                            .capacity = op->length,
                            .created = apply->cluster_time,
                            .written = apply->cluster_time,
                            .policy = op->policy};
    apply->result->number = op->compressed ? chunks_new_compressed_id(apply->txn, op->salt)
                                           : chunks_new_id(apply->txn, op->salt, op->format);
    chunks_put(apply->txn, apply->result->number, &row);
    return 0;
}

int apply_note_incompressible(struct apply *apply, const struct op_note_incompressible *op)
{
    chunks_delete(apply->txn, op->chunk);
    for (size_t i = 0; i < op->sources_count; i++) {
        struct chunk_row row;
        if (!chunks_get(apply->txn, op->sources[i], apply->arena, &row))
            continue;
        row.incompressible = true;
        chunks_put(apply->txn, op->sources[i], &row);
    }
    return 0;
}

static int get_chunk(struct apply *apply, uint64_t chunk, struct chunk_row *row)
{
    if (!chunks_get(apply->txn, chunk, apply->arena, row))
        return error_set(apply->error, -E_SEALED, "chunk %016" PRIx64 " is gone", chunk);
    return 0;
}

/* Bytes keep their age when they are moved, or else they would never be cold. */
static void carry_age(struct apply *apply, uint64_t chunk, const struct chunk_row *source,
                      bool first)
{
    struct chunk_row row;
    if (!chunks_get(apply->txn, chunk, apply->arena, &row))
        return;
    if (first || clock_to_ms(source->created) < clock_to_ms(row.created))
        row.created = source->created;
    if (first || clock_to_ms(source->written) > clock_to_ms(row.written))
        row.written = source->written;
    chunks_put(apply->txn, chunk, &row);
}

int apply_move_extents(struct apply *apply, const struct op_move_extents *op)
{
    struct chunk_row row;
    int code = get_chunk(apply, op->chunk, &row);
    if (code < 0)
        return code;
    struct chunk_row source = {0};
    bool carried = false;
    if (chunk_is_compressed(op->chunk) && row.stored == 0) {
        if (op->stored == 0 || op->stored > CHUNK_BYTES_MAX)
            return error_set(apply->error, -EINVAL, "chunk %016" PRIx64 " has no stored length",
                             op->chunk);
        row.stored = op->stored;
        chunks_put(apply->txn, op->chunk, &row);
    }
    for (size_t i = 0; i < op->moves_count; i++) {
        const struct extent_move *move = &op->moves[i];
        if (move->chunk_offset > row.length || move->from.length > row.length - move->chunk_offset)
            return error_set(apply->error, -EINVAL,
                             "a move reaches past the end of chunk %016" PRIx64, op->chunk);
        if (i == 0 || move->from.chunk != move[-1].from.chunk) {
            chunks_get(apply->txn, move->from.chunk, apply->arena, &source);
            carried = false;
        }
        uint32_t policy = row.policy;
        if (policies_of_owner(apply->txn, move->ino, &policy) && policy != row.policy &&
            policy_rows_in_force(apply->txn, policy, &source, clock_to_ms(apply->cluster_time)) !=
                row.policy) {
            /* Or else compaction might go on offering this file the wrong chunks. */
            policies_note_chunk(apply->txn, move->from.chunk, policy);
            continue;
        }
        uint64_t moved =
            extents_move(apply->txn, move->ino, &move->from, op->chunk, move->chunk_offset);
        if (moved > 0 && !carried)
            carry_age(apply, op->chunk, &source, row.live + apply->result->number == 0);
        carried |= moved > 0;
        apply->result->number += moved;
    }
    policies_note_chunk(apply->txn, op->chunk, row.policy);
    return 0;
}

int apply_review_chunks(struct apply *apply, const struct op_review_chunks *op)
{
    for (size_t i = 0; i < op->reviews_count; i++) {
        const struct chunk_review *review = &op->reviews[i];
        struct chunk_row row;
        if (!chunks_get(apply->txn, review->chunk, apply->arena, &row))
            continue;
        /* A mount would go on adding files of the old policy, and void every review. */
        row.sealed |= review->mixed || review->policy != row.policy;
        if (row.doubts == review->doubts) {
            row.policy = review->policy;
            row.mixed = review->mixed;
            row.doubts = 0;
        }
        chunks_put(apply->txn, review->chunk, &row);
    }
    return 0;
}

int apply_add_fragments(struct apply *apply, const struct op_add_fragments *op)
{
    struct chunk_row whole;
    int code = get_chunk(apply, op->chunk, &whole);
    if (code < 0)
        return code;
    if (!whole.sealed || whole.whole || whole.length == 0 || !policy_is_coding(op->coding))
        return error_set(apply->error, -EINVAL, "chunk %016" PRIx64 " cannot be encoded so",
                         op->chunk);
    uint64_t length = stripe_fragment_bytes(
        stripe_shape_for(op->chunk, chunks_stored_length(&whole), op->coding));
    for (uint32_t i = 0; i < policy_fragments(op->coding); i++) {
        struct chunk_row row = {
            .sealed = true, .length = length, .coding = op->coding, .whole = op->chunk, .index = i};
        chunks_put(apply->txn, chunks_new_id(apply->txn, op->salt, stripe_geometry().format), &row);
    }
    return 0;
}

static bool are_its_fragments(struct apply *apply, const struct op_set_stripe *op)
{
    for (size_t i = 0; i < op->fragments_count; i++) {
        struct chunk_row row;
        if (!chunks_get(apply->txn, op->fragments[i], apply->arena, &row) ||
            row.whole != op->chunk || row.index != i ||
            row.coding != policy_redundancy(op->policy) ||
            op->fragments_count != policy_fragments(row.coding))
            return false;
    }
    return true;
}

/* Of the form that the chunk was read from until now. */
static void note_release(struct apply *apply, struct chunk_row *whole)
{
    uint64_t position = holds_position(apply->txn);
    if (whole->fragments_count == 0)
        whole->copies_released = position;
    for (size_t i = 0; i < whole->fragments_count && position != 0; i++) {
        struct chunk_row row;
        if (!chunks_get(apply->txn, whole->fragments[i], apply->arena, &row))
            continue;
        row.released = position;
        chunks_put(apply->txn, whole->fragments[i], &row);
    }
}

int apply_set_stripe(struct apply *apply, const struct op_set_stripe *op)
{
    struct chunk_row row;
    int code = get_chunk(apply, op->chunk, &row);
    if (code < 0)
        return code;
    if (row.policy != op->policy || row.doubts != 0 || !are_its_fragments(apply, op))
        return error_set(apply->error, -ECANCELED, "chunk %016" PRIx64 " has changed meanwhile",
                         op->chunk);
    note_release(apply, &row);
    row.coding = op->fragments_count > 0 ? policy_redundancy(op->policy) : 0;
    row.fragments = op->fragments;
    row.fragments_count = op->fragments_count;
    chunks_put(apply->txn, op->chunk, &row);
    return 0;
}
