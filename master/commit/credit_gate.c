/* The cluster's account.
 *
 * Its room is what the chunkservers reported as free, less the bytes committed since, less all
 * credit and what is preallocated. Some bytes are counted twice for a while: those stored and not
 * yet committed, and those committed just before a heartbeat. So that figure can grant, but never
 * refuse: a request that does not fit has all credit recalled, and waits until it fits, or until
 * the heartbeats alone refuse it and no room is on its way (room.h).
 */
#include "master/commit/credit_gate.h"

#include "common/base/counts.h"
#include "common/env/clock.h"
#include "common/wire/geometry.h"
#include "common/wire/policy.h"
#include "master/log/journal.h"
#include "master/state/grant_credit.h"
#include "master/store/chunks.h"
#include "master/store/extents.h"
#include "master/store/inodes.h"
#include "master/usage/credits.h"

#define CLUSTER_FULL "the chunkservers are full"

enum {
    RETRY_MS = 100, /* for what brings no news: a heartbeat, or a recall that falls overdue */
    TURN_MS = 3000, /* for which a session stays first without asking again */
    HOARD_MAX = 2 * CREDIT_MAX,
};

struct release_of {
    uint64_t session;
    const struct op_credit *op; /* NULL if the session has ended */
};

struct credit_gate {
    struct sessions *sessions;
    struct cluster *cluster;
    uint64_t redrawn;

    /* The session that has waited longest for room. Others leave it what it needs, or a stream of
     * small writes would take all that the cleaner frees. */
    uint64_t first, first_need, first_until_ms;

    /* Of the group: */
    struct txn *txn;
    uint64_t stored; /* by its commits; the census hears of those afterwards */
    GArray *releases;
    uint64_t preallocated; /* before the operation that is being applied */
};

struct credit_gate *credit_gate_new(uint64_t position, struct sessions *sessions,
                                    struct cluster *cluster)
{
    struct credit_gate *gate = g_new0(struct credit_gate, 1);
    gate->sessions = sessions;
    gate->cluster = cluster;
    /* An earlier master may have redrawn quotas up to its last moment. */
    gate->redrawn = position;
    gate->releases = g_array_new(false, false, sizeof(struct release_of));
    return gate;
}

void credit_gate_free(struct credit_gate *gate)
{
    g_array_free(gate->releases, true);
    g_free(gate);
}

/* From all sessions but one, which may be 0. True if any holder is still worth waiting for. */
static bool recall_others(struct credit_gate *gate, uint64_t account, uint64_t spared)
{
    bool awaited = false;
    struct scan scan;
    for (scan_start(&scan, gate->txn, TABLE_CREDITS, KEY(account), 1); scan_next(&scan);)
        if (key_number(&scan.key, 1) != spared)
            awaited |= credit_recall(gate->sessions, key_number(&scan.key, 1), account);
    return awaited;
}

static bool recall_all(struct credit_gate *gate, uint64_t account)
{
    return recall_others(gate, account, 0);
}

void credit_gate_begin_group(struct credit_gate *gate, struct txn *txn, bool store_nearly_full)
{
    gate->txn = txn;
    gate->stored = 0;
    gate->redrawn = MIN(gate->redrawn, store_header(txn)->position); /* after a failed commit */
    g_array_set_size(gate->releases, 0);
    if (store_nearly_full)
        recall_all(gate, ACCOUNT_CLUSTER);
}

void credit_gate_end_group(struct credit_gate *gate)
{
    for (guint i = 0; i < gate->releases->len; i++) {
        const struct release_of *each = &g_array_index(gate->releases, struct release_of, i);
        credit_recalls_answered(gate->sessions, each->session, each->op ? each->op->release : NULL,
                                each->op ? each->op->release_count : 0);
    }
}

bool credit_gate_is_prepaid(struct credit_gate *gate, const struct log_record *record)
{
    const struct op *op = &record->op;
    return (op->allocate || (op->commit && op->commit->credit_count > 0)) &&
           credits_held(gate->txn, ACCOUNT_CLUSTER, record->session) > 0 &&
           credit_recall(gate->sessions, record->session, ACCOUNT_CLUSTER);
}

static uint64_t kept_for_fallocate(struct credit_gate *gate)
{
    return geometry_preallocated_room(store_header(gate->txn)->preallocated);
}

/* Whether the room so far exceeds what could have been given out that nothing need be added up. */
static bool is_ample(struct credit_gate *gate, const struct room_outlook *outlook)
{
    uint64_t most = store_count(gate->txn, TABLE_CREDITS) * (HOARD_MAX + CREDIT_NEED_MAX) +
                    store_count(gate->txn, TABLE_OPEN_CHUNKS) * outlook->chunk_bytes;
    return less(outlook->sure, most + gate->stored + kept_for_fallocate(gate)) >
           outlook->tight_below + 8ULL * CREDIT_MAX;
}

static uint64_t beside_credit(struct credit_gate *gate, const struct room_outlook *outlook)
{
    return less(outlook->sure, gate->stored + credits_promised(gate->txn, ACCOUNT_CLUSTER));
}

static uint64_t unpromised(struct credit_gate *gate, const struct room_outlook *outlook)
{
    return less(beside_credit(gate, outlook), kept_for_fallocate(gate));
}

/* What sessions that know nothing of credit may still append to their chunks without asking. */
static uint64_t open_to_others(struct txn *txn)
{
    uint64_t sum = 0;
    struct scan scan;
    for (scan_start(&scan, txn, TABLE_OPEN_CHUNKS, NULL, 0); scan_next(&scan);) {
        SCOPED_ARENA(arena);
        struct session_row session;
        struct chunk_row chunk;
        if (store_get(txn, TABLE_SESSIONS, KEY(key_number(&scan.key, 0)), &arena, &session) &&
            !session.credit && chunks_get(txn, key_number(&scan.key, 1), &arena, &chunk))
            sum += less(chunk.capacity, chunk.length);
    }
    return sum;
}

/* Only near the end of the room must the figures be exact, and a commit wait for the planner. */
static struct room_outlook look(struct credit_gate *gate, uint32_t policy)
{
    const struct room_outlook rough = room_glance(gate->cluster);
    bool will_do = is_ample(gate, &rough) ||
                   less(unpromised(gate, &rough), open_to_others(gate->txn)) >
                       rough.tight_below + rough.chunk_bytes + CREDIT_NEED_MAX + 8ULL * CREDIT_MAX;
    return will_do ? rough : room_look(gate->cluster, policy);
}

static bool hold(struct credit_gate *gate, struct credit_wait *wait, const GArray *conflicts)
{
    credit_claim_make(gate->sessions, &wait->claim, conflicts);
    wait->waiting = true;
    return false;
}

static bool hold_for_cluster(struct credit_gate *gate, struct credit_wait *wait)
{
    g_autoptr(GArray) conflicts = g_array_new(false, false, sizeof(struct credit_conflict));
    g_array_append_vals(conflicts, &(struct credit_conflict){ACCOUNT_CLUSTER, false}, 1);
    return hold(gate, wait, conflicts);
}

static bool refuse(struct log_record *record, const char *why)
{
    record->refusal = -ENOSPC;
    record->refusal_message = why;
    return true;
}

static uint64_t kept_from(const struct credit_gate *gate, uint64_t session)
{
    return session != gate->first && clock_ms() < gate->first_until_ms ? gate->first_need : 0;
}

/* False if the cluster cannot be said to have room for `need`. */
static bool set_terms(struct credit_gate *gate, const struct room_outlook *outlook,
                      uint64_t session, const struct room_need *wanted, struct arena *arena,
                      struct credit_terms *terms)
{
    uint64_t need = wanted->bytes;
    uint64_t held = credits_held(gate->txn, ACCOUNT_CLUSTER, session);
    *terms = (struct credit_terms){
        .redrawn = store_count(gate->txn, TABLE_QUOTAS) > 0 ? gate->redrawn : 0,
        .copies = outlook->copies,
        .hosts = outlook->hosts,
    };
    credit_claims_list(gate->sessions, arena, terms);
    bool ample = is_ample(gate, outlook);
    uint64_t spare =
        ample ? outlook->sure : less(unpromised(gate, outlook), kept_from(gate, session));
    if (wanted->preallocated && need <= beside_credit(gate, outlook))
        spare = MAX(spare, need);
    if (need > spare)
        return false;
    terms->tight = spare < outlook->tight_below;
    terms->cluster_bytes = need;
    if (!credit_is_contested(terms, ACCOUNT_CLUSTER))
        terms->cluster_bytes +=
            credit_top_up(held + need, less(spare - need, ample ? 0 : open_to_others(gate->txn)));
    return true;
}

/* The kernel writes a mapping in whole pages, so the write may pass the range by part of one at
 * each end. */
static bool fills_preallocated(struct txn *txn, const struct inode_row *file,
                               const struct op_credit *op)
{
    if (inodes_preallocated(file) == 0 || op->need == 0 || op->need > CREDIT_NEED_MAX ||
        op->offset > FILE_SIZE_MAX)
        return false;
    uint64_t bytes = extents_preallocated_in(txn, op->ino, op->offset, op->offset + op->need);
    return bytes > 0 && bytes + 2ULL * DISK_BLOCK > op->need;
}

/* Has all credit recalled, and waits for the room. */
static bool hold_for_room(struct credit_gate *gate, struct credit_wait *wait, uint64_t session,
                          struct room_need need)
{
    uint64_t kept = need.preallocated ? 0 : kept_from(gate, session);
    if (kept_from(gate, session) == 0) {
        gate->first = session;
        gate->first_need = need.bytes;
        gate->first_until_ms = clock_ms() + TURN_MS;
    }
    wait->lacking = need;
    wait->lacking.bytes += kept;
    wait->behind = kept > 0;
    wait->promised = credits_promised(gate->txn, ACCOUNT_CLUSTER);
    wait->since_ms = wait->since_ms ? wait->since_ms : clock_ms();
    /* What those hold who do not answer is as good as used. */
    if (!recall_all(gate, ACCOUNT_CLUSTER))
        wait->lacking.bytes += wait->promised;
    return hold_for_cluster(gate, wait);
}

static bool prepare_credit(struct credit_gate *gate, struct credit_wait *wait,
                           struct log_record *record, struct arena *arena)
{
    struct op_credit *op = arena_copy(arena, record->op.credit, sizeof *op);
    record->op.credit = op;
    op->terms = (struct credit_terms){0};
    if (op->ino == 0)
        return true;
    uint64_t held = credits_held(gate->txn, ACCOUNT_CLUSTER, record->session);
    if (op->cluster_need > 0 && held > HOARD_MAX)
        return credit_recall(gate->sessions, record->session, ACCOUNT_CLUSTER)
                   ? hold(gate, wait, NULL)
                   : refuse(record, "the session has not returned its credit");
    struct inode_row inode = {0};
    inodes_find(gate->txn, op->ino, arena, &inode);
    const struct room_need need = {op->cluster_need, inode.attr.policy,
                                   fills_preallocated(gate->txn, &inode, op)};
    const struct room_outlook outlook = look(gate, need.policy);
    return set_terms(gate, &outlook, record->session, &need, arena, &op->terms) ||
           hold_for_room(gate, wait, record->session, need);
}

/* A session without credit can fill the chunk, so near the end all credit is used or returned
 * first.
 */
static bool prepare_allocate(struct credit_gate *gate, struct credit_wait *wait,
                             const struct log_record *record)
{
    if (credits_held(gate->txn, ACCOUNT_CLUSTER, record->session) > 0)
        return true;
    const struct room_outlook outlook = look(gate, record->op.allocate->policy);
    if (is_ample(gate, &outlook) ||
        unpromised(gate, &outlook) >= open_to_others(gate->txn) + record->op.allocate->capacity)
        return true;
    /* Its queue may hold up the others' commits, so it only sends the recalls. */
    struct session_row session;
    SCOPED_ARENA(arena);
    store_get(gate->txn, TABLE_SESSIONS, KEY(record->session), &arena, &session);
    bool awaited = recall_all(gate, ACCOUNT_CLUSTER);
    return !awaited || session.writebehind || hold_for_cluster(gate, wait);
}

bool credit_gate_prepare(struct credit_gate *gate, struct credit_wait *wait,
                         struct log_record *record, struct arena *arena)
{
    struct op *op = &record->op;
    gate->preallocated = store_header(gate->txn)->preallocated;
    if (op->open_session && op->open_session->credit) {
        const struct room_outlook outlook = look(gate, POLICY_DEFAULT);
        op->open_session = arena_copy(arena, op->open_session, sizeof *op->open_session);
        struct credit_terms *terms = &op->open_session->terms;
        set_terms(gate, &outlook, op->open_session->session, &(struct room_need){0}, arena, terms);
        if (!op->open_session->first_credit)
            terms->cluster_bytes = 0;
        return true;
    }
    if ((!op->credit && !op->allocate) || record->refusal < 0 ||
        store_get(gate->txn, TABLE_RESULTS, KEY(record->session, op->seq), NULL, NULL))
        return true;
    return op->credit ? prepare_credit(gate, wait, record, arena)
                      : prepare_allocate(gate, wait, record);
}

/* A redraw needs an instant at which nobody has credit, which busy mounts would never leave it. */
static bool delays_redraw(struct credit_gate *gate, const struct log_record *record,
                          const struct result *result)
{
    const struct credit_grant *grant = result->credit;
    if (!record->op.credit || record->op.credit->cluster_need == 0 || !grant)
        return false;
    for (size_t i = 0; i < grant->accounts_count; i++)
        if (credit_claims_redraw(gate->sessions, grant->accounts[i].account))
            return true;
    return false;
}

/* What fallocate has set aside must fit as a write of that size would. */
static bool admit_preallocation(struct credit_gate *gate, struct credit_wait *wait,
                                uint64_t session)
{
    const struct room_need need = {less(store_header(gate->txn)->preallocated, gate->preallocated),
                                   .policy = POLICY_DEFAULT};
    if (need.bytes == 0)
        return true;
    const struct room_outlook outlook = look(gate, need.policy);
    return beside_credit(gate, &outlook) >=
               geometry_preallocated_room(gate->preallocated) + need.bytes ||
           hold_for_room(gate, wait, session, need);
}

bool credit_gate_admit(struct credit_gate *gate, struct credit_wait *wait,
                       const struct log_record *record, const struct result *result, bool behind)
{
    const GArray *conflicts = store_effects(gate->txn)->conflicts;
    bool awaited = false;
    for (guint i = 0; i < conflicts->len; i++) {
        const struct credit_conflict *each = &g_array_index(conflicts, struct credit_conflict, i);
        bool new_owner = each->redraw && account_is_owners(each->account);
        if (!each->redraw || result->error == 0)
            awaited |= recall_others(gate, each->account, new_owner ? record->session : 0);
    }
    if (behind && !record->op.credit)
        return true;
    if (awaited)
        return hold(gate, wait, conflicts);
    if (record->op.fallocate || record->op.link) /* a file without a name had nothing kept */
        return admit_preallocation(gate, wait, record->session);
    return !delays_redraw(gate, record, result) || hold(gate, wait, NULL);
}

void credit_gate_pass(struct credit_gate *gate, struct credit_wait *wait,
                      const struct log_record *record, const struct result *result)
{
    credit_claim_drop(gate->sessions, &wait->claim);
    if (record->session == gate->first &&
        (record->op.fallocate || record->op.link ||
         (record->op.credit && record->op.credit->cluster_need > 0)))
        gate->first_until_ms = 0;
    if (result->error < 0)
        return;
    const GArray *conflicts = store_effects(gate->txn)->conflicts;
    for (guint i = 0; i < conflicts->len; i++)
        if (g_array_index(conflicts, struct credit_conflict, i).redraw)
            gate->redrawn = store_header(gate->txn)->position;
    gate->stored += credits_spent(gate->txn, ACCOUNT_CLUSTER);
    const struct op *op = &record->op;
    if (op->end_session || (op->credit && op->credit->release_count > 0))
        g_array_append_vals(gate->releases, &(struct release_of){record->session, op->credit}, 1);
}

int credit_gate_wait(struct credit_gate *gate, struct credit_wait *wait, uint64_t until_ms,
                     struct result *refusal, struct error *error)
{
    uint64_t lacking = wait->lacking.bytes;
    const struct room_need need = wait->lacking;
    wait->waiting = false;
    wait->lacking.bytes = 0;
    if (lacking > 0 && wait->promised > 0 && clock_ms() >= wait->since_ms + RETRY_MS)
        room_note_withheld(gate->cluster, wait->promised + lacking);
    bool short_of_room = lacking > 0 && room_lacks(gate->cluster, &need);
    int code = short_of_room ? room_await(gate->cluster, &need, until_ms) : 0;
    /* One that is behind another may fit once that has been refused. */
    if (code == -ENOSPC && !wait->behind)
        *refusal = (struct result){.error = -ENOSPC, .message = CLUSTER_FULL};
    if ((short_of_room && code == 0) || (code == -ENOSPC && !wait->behind))
        return 0;
    if (clock_ms() < until_ms &&
        credit_claim_wait(gate->sessions, &wait->claim, MIN(until_ms, clock_ms() + RETRY_MS)))
        return 0;
    return error_set(error, -E_BUSY, "%s",
                     lacking > 0 ? "the master is waiting for room on the chunkservers"
                                 : "the master is waiting for mounts to return their credit");
}

void credit_gate_leave(struct credit_gate *gate, struct credit_wait *wait)
{
    credit_claim_drop(gate->sessions, &wait->claim);
}
