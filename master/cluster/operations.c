/* The operations with which the master keeps its chunks and servers in order. */
#include <inttypes.h>

#include "master/namespace/apply.h"
#include "master/store/chunks.h"
#include "master/store/extents.h"

int apply_delete_chunks(struct apply *apply, const struct op_delete_chunks *op)
{
    for (size_t i = 0; i < op->chunks_count; i++)
        apply->result->number += chunks_delete(apply->txn, op->chunks[i]);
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
                            .created = apply->master_time,
                            .written = apply->master_time};
    apply->result->number = chunks_new_id(apply->txn, op->salt);
    chunks_put(apply->txn, apply->result->number, &row);
    return 0;
}

int apply_move_extents(struct apply *apply, const struct op_move_extents *op)
{
    struct chunk_row row;
    if (!chunks_get(apply->txn, op->chunk, apply->arena, &row))
        return error_set(apply->error, -E_SEALED, "chunk %016" PRIx64 " is gone", op->chunk);
    for (size_t i = 0; i < op->moves_count; i++) {
        const struct extent_move *move = &op->moves[i];
        if (move->chunk_offset > row.length || move->from.length > row.length - move->chunk_offset)
            return error_set(apply->error, -EINVAL,
                             "a move reaches past the end of chunk %016" PRIx64, op->chunk);
        apply->result->number +=
            extents_move(apply->txn, move->ino, &move->from, op->chunk, move->chunk_offset);
    }
    return 0;
}
