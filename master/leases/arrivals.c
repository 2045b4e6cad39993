/* What a mount brings along into a session or a term: see `arrival` in session.def. */
#include "common/auth/warrant.h"
#include "common/env/clock.h"
#include "common/wire/inode_numbers.h"
#include "master/leases/debts.h"
#include "master/state/reach.h"

int arrivals_vet(struct sessions *sessions, const struct poll_request *request, struct arena *arena,
                 struct arrival *vetted, struct error *error)
{
    const struct arrival *arrival = request->arrival;
    if (arrival->known_count % 2 != 0 || arrival->known_count / 2 > ID_RANGES_MAX)
        return error_set(error, -EINVAL, "arrival.known: it must be at most %d pairs",
                         ID_RANGES_MAX);
    *vetted = *arrival;
    vetted->queued = NULL;
    vetted->queued_count = 0;
    pthread_mutex_lock(&sessions->mutex);
    const struct session *session = session_find(sessions, request->session);
    bool reclaims = session && session->writebehind && !session->joined;
    const struct warrant warrant = reclaims ? session->warrant : (struct warrant){0};
    pthread_mutex_unlock(&sessions->mutex);
    if (!reclaims || arrival->queued_count == 0)
        return 0;

    /* An inode that has yet to be created gets its lease then. */
    struct txn *txn;
    int code = store_begin_read(sessions->store, &txn, error);
    if (code < 0)
        return code;
    for (size_t i = 0; i < arrival->queued_count; i++)
        if (ino_is_live(arrival->queued[i]) &&
            reach_inode(txn, warrant.subtree != 0 ? &warrant : NULL, arrival->queued[i]))
            *ARENA_PUSH(arena, vetted->queued) = arrival->queued[i];
    return store_end(txn, error);
}

/* Nobody else can have got a lease on these inodes, since the term has held every view. */
static void reclaim(struct sessions *sessions, struct session *session,
                    const struct arrival *arrival)
{
    for (size_t i = 0; i < arrival->queued_count; i++) {
        const struct lease *lease = lease_table_find(sessions->leases, session, arrival->queued[i]);
        if (!lease || !(lease->bits & LEASE_EXCLUSIVE))
            lease_table_grant(sessions->leases, session, arrival->queued[i], LEASE_EXCLUSIVE, 0);
    }
    if (arrival->queued_count == 0 || arrival->owed_ms == 0)
        return;
    /* It is left some time, since the chunkservers may have yet to find this master. */
    uint64_t owed_ms = MIN(arrival->owed_ms, session->timeout_ms - session->timeout_ms / 4);
    uint64_t since_ms = clock_ms() - MIN(owed_ms, clock_ms());
    debts_add(sessions, queues_ask_to_flush(sessions, session), since_ms);
    session->expires_ms = MIN(session->expires_ms, since_ms + session->timeout_ms);
}

void arrivals_take(struct sessions *sessions, struct session *session,
                   const struct arrival *arrival)
{
    for (size_t i = 0; !session->declared && i < arrival->known_count; i += 2)
        id_ranges_add(&session->known, arrival->known[i], arrival->known[i + 1]);
    session->declared = true;
    if (!session->joined)
        reclaim(sessions, session, arrival);
}
