#include "master/leases/queues.h"

#include <inttypes.h>

#include "common/env/clock.h"
#include "common/wire/inode_numbers.h"
#include "master/leases/lease_table.h"

/* These need the mutex. */

static void ask_back(struct sessions *sessions, struct lease *lease, uint8_t bits, bool flush)
{
    lease->recalled |= bits;
    const struct event event = {++sessions->stamp, lease->ino, bits, .flush = flush};
    session_send(lease_holder(lease), &event);
}

static void end_exclusive(struct sessions *sessions, struct lease *lease)
{
    if (lease && (lease->bits & ~lease->recalled & LEASE_EXCLUSIVE))
        ask_back(sessions, lease, LEASE_EXCLUSIVE, false);
}

static bool wait_once(struct sessions *sessions, uint64_t until_ms)
{
    if (sessions->stopped || clock_ms() >= until_ms)
        return false;
    clock_wait_until(&sessions->progress, &sessions->mutex, until_ms);
    return true;
}

/* Each mount is granted a lease on a number that no inode has, and asked to give it back. */
static int flush_all(struct sessions *sessions, uint64_t until_ms, struct error *error)
{
    while (sessions->unjoined_writebehind > 0)
        if (!wait_once(sessions, until_ms))
            return error_set(
                error, -E_BUSY,
                "the master has restarted, and waits for write-behind mounts to return");
    uint64_t number = INO_SNAPSHOT | INO_INTERNAL | ++sessions->stamp;
    g_autoptr(GList) all = g_hash_table_get_values(sessions->by_id);
    for (GList *at = all; at; at = at->next) {
        struct session *session = at->data;
        if (!session->writebehind || session->ended)
            continue;
        lease_table_grant(sessions->leases, session, number, LEASE_READ, 0);
        ask_back(sessions, lease_table_find(sessions->leases, session, number), LEASE_READ, true);
    }
    while (lease_table_first(sessions->leases, number)) {
        if (wait_once(sessions, until_ms))
            continue;
        const struct session *late = lease_holder(lease_table_first(sessions->leases, number));
        return error_set(error, -E_BUSY,
                         "session %016" PRIx64 " (%s:%s) has yet to store its changes", late->id,
                         late->host, late->mountpoint);
    }
    return 0;
}

int queues_flush(struct sessions *sessions, uint64_t until_ms, struct error *error)
{
    pthread_mutex_lock(&sessions->mutex);
    int code = flush_all(sessions, until_ms, error);
    pthread_mutex_unlock(&sessions->mutex);
    return code;
}

void queues_end_exclusive(struct sessions *sessions, uint64_t id, uint64_t ino)
{
    pthread_mutex_lock(&sessions->mutex);
    const struct session *session = session_find(sessions, id);
    if (session)
        end_exclusive(sessions, lease_table_find(sessions->leases, session, ino));
    pthread_mutex_unlock(&sessions->mutex);
}

void queues_end_all_exclusive(struct sessions *sessions)
{
    pthread_mutex_lock(&sessions->mutex);
    g_autoptr(GList) all = g_hash_table_get_values(sessions->by_id);
    for (GList *at = all; at; at = at->next) {
        const struct session *session = at->data;
        for (GList *link = session->writebehind ? session->leases.head : NULL; link;
             link = link->next)
            end_exclusive(sessions,
                          G_STRUCT_MEMBER_P(link, -G_STRUCT_OFFSET(struct lease, of_session)));
    }
    pthread_mutex_unlock(&sessions->mutex);
}

bool queues_wait_for_commit(struct sessions *sessions, uint64_t position, uint64_t until_ms)
{
    pthread_mutex_lock(&sessions->mutex);
    bool in_time = clock_ms() < until_ms;
    while (in_time && sessions->leases->durable <= position)
        in_time = wait_once(sessions, until_ms);
    pthread_mutex_unlock(&sessions->mutex);
    return in_time;
}
