/* A source's part in a mirror: it keeps the snapshots that its destinations go on from. */
#include <string.h>

#include "master/state/mirror/end.h"

static void drop_rounds(struct mirror_end *end, const struct mirror_row *row)
{
    mirror_drop_snapshot(end, mirrors_twin_name(row->round, end->apply->arena));
    mirror_drop_snapshot(end, row->round);
    mirror_drop_snapshot(end, row->pending);
}

static int check_kept(struct mirror_end *end, const char *round)
{
    struct snapshot_row snapshot;
    return round[0] == '\0' ? 0
                            : mirrors_find_base(end->txn, end->op->ino, round, end->apply->arena,
                                                &snapshot, end->apply->error);
}

/* An offer from a run that has been ended must not count:
 *   1. Run A learns that the destination has round 1, and stalls.
 *   2. Run B sends round 2, and the source deletes its snapshot of round 1.
 *   3. A's offer would have it delete that of round 2, the only one that both ends have. */
int mirror_offer(struct mirror_end *end, const struct mirror_offer *offer)
{
    struct apply *apply = end->apply;
    const struct key *key = KEY(end->op->ino, offer->destination.cluster, offer->destination.ino);
    uint64_t now_ms = apply->logged->cluster_ms;
    struct mirror_row before;
    if (!store_get(end->txn, TABLE_MIRROR_SOURCES, key, apply->arena, &before))
        before = (struct mirror_row){.round = "", .pending = "", .as_of_ms = now_ms};
    if (mirrors_around(end->txn, end->op->ino) != 0)
        return error_set(apply->error, -EROFS, "it is the destination of a mirror itself");
    if (offer->turn < before.turn)
        return error_set(apply->error, -EBUSY, "another `gfsfs mirror` has taken over");
    int code = check_kept(end, offer->round);
    if (code == 0 && offer->take)
        code = mirror_check_round_name(offer->pending, apply->error);
    if (code == 0)
        code = offer->take ? mirror_take_snapshot(end, offer->pending)
                           : check_kept(end, offer->pending);
    if (code < 0)
        return code;

    bool arrived = before.pending[0] != '\0' &&
                   (offer->pending[0] == '\0' || strcmp(offer->round, before.pending) == 0);
    const struct mirror_row row = {
        .peer = offer->destination,
        .round = offer->round,
        .pending = offer->pending,
        .turn = offer->turn,
        .as_of_ms = arrived ? before.pending_ms : before.as_of_ms,
        .max_lag_ms = offer->max_lag_ms,
        .pending_ms = strcmp(offer->pending, before.pending) == 0 ? before.pending_ms : now_ms};
    store_put(end->txn, TABLE_MIRROR_SOURCES, key, &row);
    drop_rounds(end, &before);
    return 0;
}

bool mirror_is_with(const struct mirror_row *row, const struct mirror_peer *peer)
{
    return peer->ino == 0 || (peer->cluster == row->peer.cluster && peer->ino == row->peer.ino);
}

void mirror_forget_destinations(struct mirror_end *end, const struct mirror_peer *peer)
{
    struct scan scan;
    for (scan_start(&scan, end->txn, TABLE_MIRROR_SOURCES, KEY(end->op->ino), 1);
         scan_next(&scan);) {
        struct mirror_row row;
        scan_row(&scan, end->apply->arena, &row);
        if (!mirror_is_with(&row, peer))
            continue;
        store_delete(end->txn, TABLE_MIRROR_SOURCES, &scan.key);
        drop_rounds(end, &row);
    }
}
