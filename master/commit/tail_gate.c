#include "master/commit/tail_gate.h"

#include "common/env/clock.h"
#include "master/leases/delegations.h"
#include "master/state/tails.h"

enum {
    CLOSED_MS = 3000 /* longer than a request waits before it asks again */
};

void tail_gate_prepare(const struct tail_gate *gate, struct log_record *record, bool nearly_full,
                       struct arena *arena)
{
    struct op *op = &record->op;
    if (!(op->create && op->create->tail) && !(op->commit && op->commit->tail))
        return;
    if (!nearly_full && clock_ms() >= gate->closed_until_ms)
        return;
    if (op->create) {
        op->create = arena_copy(arena, op->create, sizeof *op->create);
        op->create->tail = NULL;
    } else {
        const struct tail_terms terms = {.round = op->commit->tail->round};
        op->commit = arena_copy(arena, op->commit, sizeof *op->commit);
        op->commit->tail = arena_copy(arena, &terms, sizeof terms);
    }
}

bool tail_gate_is_return(struct txn *txn, const struct log_record *record)
{
    const struct op_commit *commit = record->op.commit;
    return commit && commit->tail && tails_is_held_by(txn, commit->ino, record->session);
}

bool tail_gate_admit(struct tail_gate *gate, struct sessions *sessions, struct txn *txn,
                     const struct op *op, bool behind, uint64_t position, struct claim *claim)
{
    /* These are what a replay waits for, or concern only files that nobody can see. */
    if (store_count(txn, TABLE_TAILS) == 0 || op->end_session || op->reap || op->replay_tails)
        return true;
    bool admitted = true;
    const GArray *touches = store_effects(txn)->touches;
    for (guint i = 0; i < touches->len; i++) {
        const struct touch *touch = &g_array_index(touches, struct touch, i);
        uint64_t number = 0;
        /* As with an exclusive lease: see need_of in leases.c. */
        bool depends = touch->breaks != 0 || (!behind && claim->session != 0);
        if (!depends ||
            !delegations_demand_tail(sessions, txn, touch->ino, claim->session, &number))
            continue;
        leases_claim_tail(sessions, claim, number, position);
        admitted = false;
        /* A snapshot needs an instant without any in its tree, which new files would not leave it.
         */
        if (claim->session == 0 && number != 0)
            gate->closed_until_ms = clock_ms() + CLOSED_MS;
    }
    return admitted;
}
