/* A session's debts are queued as they arise. One is paid once its lease no longer has its number,
 * and is dropped when it comes to the front. */
#include "master/leases/debts.h"

#include "common/env/clock.h"

enum {
    /* A mount polls four times within what it is given, so a short rest is not worth giving. */
    SHORTEST_MS = 400,
    SHORTEST_SHARE = 8,
};

struct queued_debt {
    struct debt debt;
    uint32_t number;
};

void debts_add(struct sessions *sessions, struct lease *lease, uint64_t since_ms)
{
    struct lease_table *table = sessions->leases;
    if (lease->debt != 0)
        return;
    lease->debt = table->last_debt = table->last_debt % UINT32_MAX + 1;
    const struct queued_debt queued = {{MAX(since_ms, 1), lease->ino}, lease->debt};
    g_queue_push_tail(&lease_holder(lease)->debts, g_memdup2(&queued, sizeof queued));
}

void debts_await_joins(struct sessions *sessions)
{
    if (sessions->joins_awaited_ms == 0)
        sessions->joins_awaited_ms = clock_ms();
}

struct debt debts_oldest(struct sessions *sessions, struct session *session)
{
    if (!session->joined)
        return (struct debt){.since_ms = sessions->joins_awaited_ms};
    for (struct queued_debt *first; (first = g_queue_peek_head(&session->debts));) {
        const struct lease *lease = lease_table_find(sessions->leases, session, first->debt.ino);
        if (lease && lease->debt == first->number)
            return first->debt;
        g_free(g_queue_pop_head(&session->debts));
    }
    return (struct debt){0};
}

uint64_t debts_age_ms(struct sessions *sessions, struct session *session)
{
    uint64_t since_ms = debts_oldest(sessions, session).since_ms;
    return since_ms != 0 ? clock_ms() - since_ms : 0;
}

uint64_t debts_allow_ms(struct sessions *sessions, struct session *session)
{
    uint64_t timeout_ms = session->timeout_ms;
    uint64_t left_ms = timeout_ms - MIN(debts_age_ms(sessions, session), timeout_ms);
    return left_ms < MIN(timeout_ms / SHORTEST_SHARE, SHORTEST_MS) ? 0 : left_ms;
}

static void defer(uint64_t *since_ms, uint64_t stalled_ms)
{
    if (*since_ms != 0)
        *since_ms = MIN(*since_ms + stalled_ms, clock_ms());
}

static void defer_all(struct session *session, uint64_t stalled_ms)
{
    for (GList *link = session->debts.head; link; link = link->next)
        defer(&((struct queued_debt *)link->data)->debt.since_ms, stalled_ms);
}

void debts_reprieve(struct sessions *sessions, struct session *session)
{
    uint64_t quarter_ms = session->timeout_ms / 4, age_ms = debts_age_ms(sessions, session);
    if (!session->joined || session->ended || age_ms <= 3 * quarter_ms ||
        clock_ms() > session->polled_ms + 2 * quarter_ms)
        return;
    defer_all(session, age_ms - 3 * quarter_ms);
    session->expires_ms = MAX(session->expires_ms, clock_ms() + quarter_ms);
}

void debts_defer(struct sessions *sessions, uint64_t stalled_ms)
{
    defer(&sessions->joins_awaited_ms, stalled_ms);
    g_autoptr(GList) all = g_hash_table_get_values(sessions->by_id);
    for (GList *at = all; at; at = at->next)
        defer_all(at->data, stalled_ms);
}
