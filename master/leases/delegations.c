#include "master/leases/delegations.h"

#include "common/wire/inode_numbers.h"
#include "master/leases/lease_table.h"
#include "master/state/locks.h"
#include "master/state/reach.h"
#include "master/state/tails.h"

static uint64_t lend(struct sessions *sessions, uint64_t id, uint64_t number)
{
    pthread_mutex_lock(&sessions->mutex);
    struct session *holder = session_find(sessions, id);
    if (holder && !lease_table_find(sessions->leases, holder, number))
        lease_table_grant(sessions->leases, holder, number, LEASE_EXCLUSIVE, 0);
    pthread_mutex_unlock(&sessions->mutex);
    return number;
}

uint64_t delegations_demand(struct sessions *sessions, struct txn *txn, uint64_t ino,
                            uint64_t asker)
{
    uint64_t id = locks_delegate(txn, ino);
    return id == 0 || id == asker ? 0 : lend(sessions, id, ino_of_locks(ino));
}

bool delegations_demand_tail(struct sessions *sessions, struct txn *txn, uint64_t ino,
                             uint64_t asker, uint64_t *number)
{
    struct tail_row row;
    if (!tails_get(txn, ino, &row) || (row.session == asker && !row.abandoned))
        return false;
    *number = row.abandoned ? 0 : lend(sessions, row.session, ino_of_tail(ino));
    return true;
}

struct flush {
    uint64_t directory;
    bool only_held;
    uint64_t position; /* later tails have nothing that was synced before it began */
    bool met;
    struct claim claim;
};

static int claim_tails(struct sessions *sessions, struct flush *flush, struct error *error)
{
    struct txn *txn;
    int code = store_begin_read(sessions->store, &txn, error);
    if (code < 0)
        return code;
    flush->position = MIN(flush->position, store_header(txn)->position);
    flush->met = false;
    struct scan scan;
    for (scan_start(&scan, txn, TABLE_TAILS, NULL, 0); scan_next(&scan);) {
        uint64_t ino = key_number(&scan.key, 0), number = 0;
        struct tail_row row;
        scan_row(&scan, NULL, &row);
        if (row.position >= flush->position || (row.abandoned && flush->only_held) ||
            !reach_inode(txn, &(struct warrant){.subtree = flush->directory}, ino))
            continue;
        flush->met |= delegations_demand_tail(sessions, txn, ino, 0, &number);
        leases_claim_tail(sessions, &flush->claim, number, store_header(txn)->position);
    }
    return store_end(txn, error);
}

int delegations_flush_tails(struct sessions *sessions, uint64_t directory, bool only_held,
                            uint64_t until_ms, struct error *error)
{
    enum {
        TRIES_MAX = 32
    };
    struct flush flush = {directory, only_held, .position = UINT64_MAX};
    for (unsigned tries = 0; tries < TRIES_MAX; tries++) {
        int code = claim_tails(sessions, &flush, error);
        if (code == 0 && flush.met)
            code = leases_wait_for_claim(sessions, &flush.claim, until_ms, error);
        leases_drop_claim(sessions, &flush.claim);
        if (code < 0 || !flush.met)
            return code;
    }
    return error_set(error, -E_BUSY, "a mount has yet to commit what it has synced");
}
