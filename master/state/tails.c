#include "master/state/tails.h"

#include <inttypes.h>
#include <sys/stat.h>

#include "common/auth/warrant.h"
#include "common/wire/geometry.h"
#include "common/wire/inode_numbers.h"
#include "master/state/lapses.h"
#include "master/state/reach.h"
#include "master/store/chunks.h"
#include "master/store/inodes.h"
#include "master/usage/credits.h"

enum {
    CHUNK_TAILS_MAX = 64
};

bool tails_get(struct txn *txn, uint64_t ino, struct tail_row *row)
{
    return store_count(txn, TABLE_TAILS) > 0 && store_get(txn, TABLE_TAILS, KEY(ino), NULL, row);
}

bool tails_is_held_by(struct txn *txn, uint64_t ino, uint64_t session)
{
    struct tail_row row;
    return tails_get(txn, ino, &row) && row.session == session && !row.abandoned;
}

static void count_in_chunk(struct txn *txn, uint64_t chunk, bool added)
{
    SCOPED_ARENA(arena);
    struct chunk_row row;
    if (!chunks_get(txn, chunk, &arena, &row))
        return;
    row.tails = added ? row.tails + 1 : MAX(row.tails, 1) - 1;
    chunks_put(txn, chunk, &row);
}

static void end(struct txn *txn, uint64_t ino, const struct tail_row *row)
{
    store_delete(txn, TABLE_TAILS, KEY(ino));
    count_in_chunk(txn, row->chunk, false);
}

static int check_not_replayed(struct apply *apply, uint64_t ino, const struct noted_place *place)
{
    struct replay_row row;
    if (!store_get(apply->txn, TABLE_SESSIONS, KEY(place->session), NULL, NULL))
        return error_set(apply->error, -ESTALE,
                         "the master has forgotten what it has replayed of session %016" PRIx64,
                         place->session);
    store_get(apply->txn, TABLE_REPLAYS, KEY(place->session, place->chunk, ino), NULL, &row);
    return row.end >= place->end
               ? error_set(apply->error, -EALREADY, "the master has replayed this write")
               : 0;
}

int tails_admit_commit(struct apply *apply, const struct op_commit *op)
{
    struct tail_row row;
    /* Or a request that was given up could repeat what has been replayed, on top of later writes.
     */
    if (op->tail && op->extents_count > 0 &&
        !(tails_get(apply->txn, op->ino, &row) && row.session == apply->session && !row.abandoned &&
          row.round < op->tail->round))
        return error_set(apply->error, -ESTALE, "the session has no tail on inode %" PRIu64,
                         op->ino);
    return op->noted ? check_not_replayed(apply, op->ino, op->noted) : 0;
}

/* The end of a session drops its credit, so a replay could pass a quota. */
static bool suits_file(struct apply *apply, uint64_t ino)
{
    struct inode_row file;
    if (!ino_is_live(ino) || !inodes_peek(apply->txn, ino, apply->arena, &file))
        return false;
    struct attr shown = file.attr;
    credits_show_quota(apply->txn, &file, &(struct quota_memo){0}, &shown);
    return S_ISREG(shown.mode) && shown.nlink > 0 && !(shown.flags & ATTR_PROTECTED) &&
           shown.quota == 0 && !warrant_is_squashed(apply->warrant);
}

/* With bytes committed to it, a member that lacks the chunk is known to have lost it. */
static bool suits_chunk(struct apply *apply, uint64_t chunk)
{
    struct chunk_row row;
    return chunk != 0 && geometry_of(chunk).sum_blocks &&
           chunks_get(apply->txn, chunk, apply->arena, &row) && row.writer == apply->session &&
           !row.sealed && !row.closing && row.length > 0 && row.chain_count >= TAIL_CHAIN_MIN &&
           row.tails < CHUNK_TAILS_MAX;
}

void tails_pass(struct apply *apply, uint64_t ino, const struct tail_terms *terms)
{
    struct txn *txn = apply->txn;
    struct tail_row old;
    bool had = tails_get(txn, ino, &old);
    if (had && (old.session != apply->session || old.abandoned || old.round >= terms->round))
        return;
    if (had)
        end(txn, ino, &old);
    if (!suits_chunk(apply, terms->chunk) || !suits_file(apply, ino))
        return;
    store_put(txn, TABLE_TAILS, KEY(ino),
              &(struct tail_row){.session = apply->session,
                                 .chunk = terms->chunk,
                                 .round = terms->round,
                                 .position = store_header(txn)->position});
    count_in_chunk(txn, terms->chunk, true);
    if (!had)
        store_touch(txn, ino)->breaks |= LEASE_READ;
    apply->result->other = 1;
}

void tails_abandon(struct txn *txn, uint64_t session)
{
    struct scan scan;
    for (scan_start(&scan, txn, TABLE_OPEN_CHUNKS, KEY(session), 1); scan_next(&scan);)
        chunks_seal(txn, key_number(&scan.key, 1));
    for (scan_start(&scan, txn, TABLE_TAILS, NULL, 0); scan_next(&scan);) {
        struct tail_row row;
        scan_row(&scan, NULL, &row);
        if (row.session != session || row.abandoned)
            continue;
        row.abandoned = true;
        store_put(txn, TABLE_TAILS, &scan.key, &row);
    }
}

int apply_abandon_tails(struct apply *apply, const struct nothing *nothing)
{
    (void)nothing;
    tails_abandon(apply->txn, apply->session);
    return 0;
}

void tails_touch_below(struct txn *txn, uint64_t directory)
{
    struct scan scan;
    for (scan_start(&scan, txn, TABLE_TAILS, NULL, 0); scan_next(&scan);)
        if (reach_inode(txn, &(struct warrant){.subtree = directory}, key_number(&scan.key, 0)))
            store_touch(txn, key_number(&scan.key, 0));
}

/* A store that was recovered, or restored, may end before the note was written. */
static bool has_reached(struct apply *apply, uint64_t session, uint64_t seq)
{
    struct session_row row;
    return store_get(apply->txn, TABLE_SESSIONS, KEY(session), apply->arena, &row) &&
           (seq < row.floor || store_get(apply->txn, TABLE_RESULTS, KEY(session, seq), NULL, NULL));
}

/* The end of the write in the chunk; 0 unless it makes sense, and lies within `length`. */
static uint64_t find_end(const struct noted_write *write, uint64_t length)
{
    uint64_t end = 0;
    for (const struct noted_extent *at = write->extents; at < write->extents + write->extents_count;
         at++) {
        if (at->length == 0 || at->length > length || at->chunk_offset > length - at->length ||
            at->offset > FILE_SIZE_MAX - at->length)
            return 0;
        end = MAX(end, at->chunk_offset + at->length);
    }
    return end;
}

static int replay_write(struct apply *apply, const struct tail_row *tail,
                        const struct noted_write *write, uint64_t end)
{
    struct inode_row before;
    if (!inodes_peek(apply->txn, write->ino, apply->arena, &before))
        return 0;
    struct op_commit commit = {.ino = write->ino,
                               .mtime = write->mtime,
                               .drop_privileges = write->drop_privileges,
                               .drop_capability = write->drop_capability};
    for (const struct noted_extent *at = write->extents; at < write->extents + write->extents_count;
         at++)
        *ARENA_PUSH(apply->arena, commit.extents) =
            (struct extent){at->offset, at->length, tail->chunk, at->chunk_offset};
    struct apply as_writer = *apply;
    as_writer.session = tail->session;
    as_writer.now = write->mtime;
    as_writer.replaying = true;
    store_put(apply->txn, TABLE_REPLAYS, KEY(tail->session, tail->chunk, write->ino),
              &(struct replay_row){end});
    int code = apply_commit(&as_writer, &commit);
    lapses_note_replay(apply->txn, &before.attr, tail->session);
    return code;
}

static int replay_file(struct apply *apply, const struct op_replay_tails *op, uint64_t ino,
                       const struct tail_row *tail)
{
    const struct tail_note *note = &op->note;
    if (note->round < tail->round || !has_reached(apply, tail->session, note->after))
        return 0;
    int code = 0;
    for (size_t i = 0; code == 0 && i < note->writes_count; i++) {
        if (note->writes[i].ino != ino)
            continue;
        uint64_t end = find_end(&note->writes[i], op->length);
        if (end == 0)
            break;
        code = replay_write(apply, tail, &note->writes[i], end);
    }
    return code;
}

int apply_replay_tails(struct apply *apply, const struct op_replay_tails *op)
{
    struct txn *txn = apply->txn;
    struct chunk_row chunk;
    if (op->ragged && chunks_get(txn, op->chunk, apply->arena, &chunk) && chunk.closing) {
        chunk.ragged = true;
        chunks_put(txn, op->chunk, &chunk);
    }
    struct scan scan;
    int code = 0;
    for (scan_start(&scan, txn, TABLE_TAILS, NULL, 0); code == 0 && scan_next(&scan);) {
        uint64_t ino = key_number(&scan.key, 0);
        struct tail_row tail;
        scan_row(&scan, NULL, &tail);
        if (tail.chunk != op->chunk || !tail.abandoned)
            continue;
        code = replay_file(apply, op, ino, &tail);
        end(txn, ino, &tail);
    }
    return code;
}
