#include "master/leases/queues.h"

#include <inttypes.h>

#include "common/env/clock.h"
#include "common/wire/inode_numbers.h"
#include "master/leases/debts.h"
#include "master/state/reach.h"

enum {
    /* A mount that holds more than this is asked first. Only if it takes longer than that to answer
     * does the master find out whether it matters. */
    FEW_LEASES = 4096,
    QUICK_ANSWER_MS = 100,
};

/* A mount that may have changes queued. */
struct writer {
    uint64_t session;
    GArray *inodes; /* that it held exclusively; NULL once it is known whether they matter */
    bool matters;
    uint64_t number; /* of the lease that it has been asked for; else 0 */
};

struct flush {
    struct sessions *sessions;
    uint64_t directory;
    bool insistent;
    struct writer *writers;
    size_t writers_count;
    struct arena arena;
};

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

/* The mount is granted a lease on a number that no inode has, and asked to give it back. */
struct lease *queues_ask_to_flush(struct sessions *sessions, struct session *session)
{
    uint64_t number = INO_SNAPSHOT | INO_INTERNAL | ++sessions->stamp;
    struct lease *lease = lease_table_grant(sessions->leases, session, number, LEASE_READ, 0);
    ask_back(sessions, lease, LEASE_READ, true);
    return lease;
}

/* Whatever is queued changes an inode that exists, and that its mount holds exclusively, or follows
 * a change that does: a new inode's creation changes its directory. */
static void list_writers(struct flush *flush)
{
    g_autoptr(GList) all = g_hash_table_get_values(flush->sessions->by_id);
    for (GList *at = all; at; at = at->next) {
        const struct session *session = at->data;
        if (!session->writebehind || session->ended || session->exclusive == 0)
            continue;
        struct writer *writer = ARENA_PUSH(&flush->arena, flush->writers);
        *writer = (struct writer){session->id, .matters = true};
        if (flush->directory == ROOT_INO)
            continue;
        writer->inodes = g_array_new(false, false, sizeof(uint64_t));
        for (GList *link = session->leases.tail; link && writer->inodes->len < session->exclusive;
             link = link->prev)
            if (lease_at(link)->bits & LEASE_EXCLUSIVE)
                g_array_append_val(writer->inodes, lease_at(link)->ino);
    }
}

static bool is_done(const struct flush *flush, const struct writer *writer)
{
    return !writer->matters ||
           (writer->number != 0 && !lease_table_first(flush->sessions->leases, writer->number));
}

/* It lets go of the mutex meanwhile. If the store cannot tell, the mount matters. */
static void find_out_whether_it_matters(struct flush *flush, struct writer *writer)
{
    g_autoptr(GArray) inodes = g_steal_pointer(&writer->inodes);
    if (!inodes || is_done(flush, writer))
        return;
    pthread_mutex_unlock(&flush->sessions->mutex);
    struct txn *txn;
    if (store_begin_read(flush->sessions->store, &txn, NULL) == 0) {
        const struct warrant tree = {.subtree = flush->directory};
        bool inside = false;
        for (guint i = 0; i < inodes->len && !inside; i++)
            inside = reach_inode(txn, &tree, g_array_index(inodes, uint64_t, i));
        writer->matters = store_end(txn, NULL) < 0 || inside;
    }
    pthread_mutex_lock(&flush->sessions->mutex);
}

/* Returns a lease that has not come back in time, or NULL. */
static const struct lease *await_writers(struct flush *flush, uint64_t until_ms)
{
    for (const struct writer *at = flush->writers; at < flush->writers + flush->writers_count; at++)
        while (!is_done(flush, at))
            if (!wait_once(flush->sessions, until_ms))
                return lease_table_first(flush->sessions->leases, at->number);
    return NULL;
}

static int flush_writers(struct flush *flush, uint64_t until_ms, struct error *error)
{
    struct sessions *sessions = flush->sessions;
    uint64_t began_ms = clock_ms();
    for (size_t i = 0; i < flush->writers_count; i++) {
        struct writer *writer = &flush->writers[i];
        if (writer->inodes && writer->inodes->len <= FEW_LEASES)
            find_out_whether_it_matters(flush, writer);
        struct session *session = session_find(sessions, writer->session);
        writer->matters = writer->matters && session;
        if (writer->matters)
            writer->number = queues_ask_to_flush(sessions, session)->ino;
    }
    await_writers(flush, MIN(until_ms, began_ms + QUICK_ANSWER_MS));
    for (size_t i = 0; i < flush->writers_count; i++) {
        struct writer *writer = &flush->writers[i];
        find_out_whether_it_matters(flush, writer);
        if (flush->insistent && !is_done(flush, writer))
            debts_add(sessions, lease_table_first(sessions->leases, writer->number), clock_ms());
    }
    const struct lease *late = await_writers(flush, until_ms);
    if (!late)
        return 0;
    return error_set(error, -E_BUSY, "session %016" PRIx64 " (%s:%s) has yet to store its changes",
                     lease_holder(late)->id, lease_holder(late)->host,
                     lease_holder(late)->mountpoint);
}

static int flush_tree(struct flush *flush, uint64_t until_ms, struct error *error)
{
    while (flush->sessions->unjoined_writebehind > 0) {
        if (flush->insistent)
            debts_await_joins(flush->sessions);
        if (!wait_once(flush->sessions, until_ms))
            return error_set(
                error, -E_BUSY,
                "the master has restarted, and waits for write-behind mounts to return");
    }
    list_writers(flush);
    int code = flush->writers ? flush_writers(flush, until_ms, error) : 0;
    arena_free(&flush->arena);
    return code;
}

/* These take it. */

int queues_flush(struct sessions *sessions, uint64_t directory, uint64_t until_ms,
                 struct error *error)
{
    pthread_mutex_lock(&sessions->mutex);
    int code = flush_tree(&(struct flush){sessions, directory, .insistent = true}, until_ms, error);
    pthread_mutex_unlock(&sessions->mutex);
    return code;
}

void queues_try_flush(struct sessions *sessions, uint64_t directory, uint64_t until_ms)
{
    pthread_mutex_lock(&sessions->mutex);
    flush_tree(&(struct flush){sessions, directory, .insistent = false}, until_ms, NULL);
    pthread_mutex_unlock(&sessions->mutex);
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
            end_exclusive(sessions, lease_at(link));
    }
    pthread_mutex_unlock(&sessions->mutex);
}
