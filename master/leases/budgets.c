#include "master/leases/budgets.h"

#include "common/base/order.h"
#include "common/env/clock.h"

#define UNLIMITED (SIZE_MAX / 2)

enum {
    ROUND_MS = 100,
    ROUND_LEASES = 8192, /* of one session; a recall may have to queue behind so many events */
    SLACK = 8,           /* a part in this many */
    SMALLEST_SHARE = 8,
    OPEN_FILES = 1 << 20, /* for which there is room past the limit, however low that is */
};

void sessions_limit_leases(struct sessions *sessions, uint64_t limit)
{
    pthread_mutex_lock(&sessions->mutex);
    sessions->leases->limit = sessions->leases->share = limit != 0 ? limit : UNLIMITED;
    pthread_mutex_unlock(&sessions->mutex);
}

bool budgets_allow(struct sessions *sessions, const struct session *session, bool alone)
{
    const struct lease_table *table = sessions->leases;
    return session->leases.length < table->share ||
           table->lease_count <
               table->limit + (alone ? MAX(table->limit, OPEN_FILES) : table->limit / SLACK);
}

/* The most that any session could have, if they were to fit into the limit. */
static size_t find_share(const GList *all, size_t limit)
{
    g_autoptr(GArray) counts = g_array_new(false, false, sizeof(uint64_t));
    for (const GList *at = all; at; at = at->next) {
        uint64_t count = ((const struct session *)at->data)->leases.length;
        g_array_append_val(counts, count);
    }
    g_array_sort(counts, order_ids);
    guint sharing = counts->len;
    for (guint i = 0; sharing > 1 && g_array_index(counts, uint64_t, i) < limit / sharing; i++) {
        limit -= g_array_index(counts, uint64_t, i);
        sharing--;
    }
    return MAX(limit / MAX(sharing, 1), SMALLEST_SHARE);
}

/* A mount of release 0.1.0 takes this for any other recall. Losing a directory's name would detach
 * what is mounted below it, and without `data` it would keep pages that nothing vouches for. */
static void ask_to_spare(struct sessions *sessions, struct session *session, size_t count)
{
    while (count-- > 0) {
        struct lease *lease = lease_at(session->leases.head);
        lease_table_refresh(lease);
        if (lease->recalled != 0 || (lease->directory && !session->spares))
            continue;
        session->spare_stamp = ++sessions->stamp;
        session_send(session, &(struct event){session->spare_stamp, lease->ino, LEASE_ALL,
                                              .data = !session->spares, .spare = true});
        sessions->spared++;
    }
}

void budgets_relieve(struct sessions *sessions)
{
    struct lease_table *table = sessions->leases;
    if (table->lease_count <= table->limit || clock_ms() < table->shared_out_ms + ROUND_MS)
        return;
    table->shared_out_ms = clock_ms();
    g_autoptr(GList) all = g_hash_table_get_values(sessions->by_id);
    table->share = find_share(all, table->limit);
    size_t kept = table->share - table->share / SLACK;
    for (GList *at = all; at; at = at->next) {
        struct session *session = at->data;
        if (session->leases.length > kept && session->received >= session->spare_stamp)
            ask_to_spare(sessions, session, MIN(session->leases.length - kept, ROUND_LEASES));
    }
}
