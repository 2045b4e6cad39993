/* Why no cache is ever stale:
 *
 * 1. Admitting a change and making a grant exclude each other. If the grant comes first, the change
 *    finds the lease and recalls it. If the change comes first, the grant finds a position in the
 *    inode's history that is past its snapshot, and is not made.
 * 2. The holder of an exclusive lease may have changes that the master has not seen. It commits
 *    them before it releases. So a view is good if nobody else has that lease now, unless one went
 *    after the view began and the inode has changed since the snapshot.
 *
 * Why nothing waits for ever:
 *
 * 3. A claim blocks grants, never operations. A shared lease is released without any call; an
 *    exclusive one after `behind` batches, which wait neither for claims nor for what they only
 *    read.
 * 4. A claim keeps its blocks until its operation is admitted, and a recalled bit is not granted to
 *    its holder again, so readers cannot starve a change. An inode that was fought over gets no
 *    exclusive lease for a second, so a writer cannot starve a view.
 * 5. A session that does not release what someone waits for lapses: see debts.h. */
#include "master/leases/leases.h"

#include <inttypes.h>

#include "common/env/clock.h"
#include "common/wire/inode_numbers.h"
#include "master/leases/budgets.h"
#include "master/leases/debts.h"

enum {
    CONTEST_MS = 1000,
    UNREAD_EVENTS_MAX = 65536, /* a session that is this far behind gets no more leases */
};

struct need {
    uint64_t ino;
    uint32_t bits;
    bool data;
    bool blocks;
};

static void take_back(struct sessions *sessions, struct lease *lease, uint32_t bits)
{
    struct lease_table *table = sessions->leases;
    if (lease->bits & bits & LEASE_EXCLUSIVE) {
        lease_table_history(table, lease->ino)->released = ++sessions->stamp;
        struct contest *contest = lease_table_contest(table, lease->ino);
        if ((lease->recalled & LEASE_EXCLUSIVE) && contest->ino == lease->ino)
            contest->at_ms = clock_ms();
    }
    if (lease->recalled & bits)
        sessions_note_progress(sessions);
    lease_table_take(table, lease, bits);
}

void leases_release(struct sessions *sessions, struct session *session,
                    const struct release *release)
{
    struct lease *lease = lease_table_find(sessions->leases, session, release->ino);
    if (!lease)
        return;
    uint32_t bits = release->lease;
    for (unsigned bit = 0; bit < LEASE_BITS; bit++)
        if (lease->granted[bit] > release->stamp)
            bits &= ~(1U << bit);
    take_back(sessions, lease, bits);
}

void leases_release_all(struct sessions *sessions, struct session *session)
{
    while (session->leases.head)
        take_back(sessions, lease_at(session->leases.head), LEASE_ALL);
}

static bool is_fresh(const struct contest *contest, uint64_t ino)
{
    return contest->ino == ino && clock_ms() < contest->at_ms + CONTEST_MS;
}

static void note_contest(struct lease_table *table, uint64_t ino, uint64_t session)
{
    struct contest *contest = lease_table_contest(table, ino);
    bool several = is_fresh(contest, ino) && contest->session != session;
    *contest = (struct contest){ino, several ? 0 : session, clock_ms()};
}

/* Asks every other session for the bits, unless it has been asked. Returns one that has them. */
static const struct session *recall(struct sessions *sessions, uint64_t asker,
                                    const struct need *need)
{
    const struct session *in_the_way = NULL;
    for (struct lease *at = lease_table_first(sessions->leases, need->ino); at; at = at->next) {
        uint8_t bits = (uint8_t)(at->bits & need->bits);
        /* A shared lease proves that nobody has an exclusive one. */
        if (bits == 0 && need->bits == LEASE_EXCLUSIVE)
            break;
        if (bits == 0 || lease_holder(at)->id == asker)
            continue;
        in_the_way = lease_holder(at);
        debts_add(sessions, at, clock_ms());
        if (bits & LEASE_EXCLUSIVE)
            note_contest(sessions->leases, need->ino, asker);
        if ((bits & ~at->recalled) == 0 && (at->recalled_data || !need->data))
            continue;
        at->recalled |= bits;
        at->recalled_data = at->recalled_data || need->data;
        const struct event event = {++sessions->stamp, need->ino, bits, .data = need->data};
        session_send(lease_holder(at), &event);
        sessions->recalls++;
    }
    return in_the_way;
}

static void add_need(struct sessions *sessions, struct claim *claim, const struct need *need)
{
    if (!claim->needs)
        claim->needs = g_array_new(false, false, sizeof *need);
    g_array_append_vals(claim->needs, need, 1);
    if (need->blocks)
        lease_table_block(sessions->leases, need->ino);
}

static void drop_claim(struct sessions *sessions, struct claim *claim)
{
    if (claim->needs) {
        for (guint i = 0; i < claim->needs->len; i++) {
            const struct need *need = &g_array_index(claim->needs, struct need, i);
            if (need->blocks)
                lease_table_unblock(sessions->leases, need->ino);
        }
        g_array_free(claim->needs, true);
        sessions_note_progress(sessions);
    }
    *claim = (struct claim){.session = claim->session};
}

void leases_drop_claim(struct sessions *sessions, struct claim *claim)
{
    claim->for_replay = 0;
    if (!claim->needs)
        return;
    pthread_mutex_lock(&sessions->mutex);
    drop_claim(sessions, claim);
    pthread_mutex_unlock(&sessions->mutex);
}

void leases_claim_tail(struct sessions *sessions, struct claim *claim, uint64_t number,
                       uint64_t position)
{
    const struct need need = {number, .bits = LEASE_EXCLUSIVE};
    pthread_mutex_lock(&sessions->mutex);
    if (number == 0)
        claim->for_replay = position;
    else if (recall(sessions, claim->session, &need))
        add_need(sessions, claim, &need);
    pthread_mutex_unlock(&sessions->mutex);
}

void leases_note_replay(struct sessions *sessions, uint64_t position)
{
    pthread_mutex_lock(&sessions->mutex);
    sessions->replayed = position;
    sessions_note_progress(sessions);
    pthread_mutex_unlock(&sessions->mutex);
}

/* Whether a session other than this one may still trust leases of an earlier term. */
static bool others_unjoined(struct sessions *sessions, uint64_t id, bool writebehind_only)
{
    unsigned count = writebehind_only ? sessions->unjoined_writebehind : sessions->unjoined;
    if (count != 1)
        return count > 1;
    const struct session *own = session_find(sessions, id);
    return !own || own->joined || (writebehind_only && !own->writebehind);
}

static bool wait_for_progress(struct sessions *sessions, uint64_t until_ms)
{
    if (sessions->stopped || clock_ms() >= until_ms)
        return false;
    clock_wait_until(&sessions->progress, &sessions->mutex, until_ms);
    return true;
}

static int wait_for_joins(struct sessions *sessions, uint64_t id, bool writebehind_only,
                          uint64_t until_ms, struct error *error)
{
    while (others_unjoined(sessions, id, writebehind_only)) {
        debts_await_joins(sessions);
        if (!wait_for_progress(sessions, until_ms))
            return error_set(error, -E_BUSY,
                             "the master has restarted, and waits for %u mounts to return or lapse",
                             sessions->unjoined);
    }
    return 0;
}

int leases_wait_for_claim(struct sessions *sessions, struct claim *claim, uint64_t until_ms,
                          struct error *error)
{
    pthread_mutex_lock(&sessions->mutex);
    int code =
        claim->for_joins ? wait_for_joins(sessions, claim->session, false, until_ms, error) : 0;
    while (code == 0 && claim->needs && claim->met < claim->needs->len) {
        const struct need *need = &g_array_index(claim->needs, struct need, claim->met);
        const struct session *holder = recall(sessions, claim->session, need);
        if (!holder)
            claim->met++;
        else if (!wait_for_progress(sessions, until_ms))
            code = error_set(error, -E_BUSY,
                             "session %016" PRIx64 " (%s:%s) has not released inode %" PRIu64,
                             holder->id, holder->host, holder->mountpoint,
                             need->ino == ino_of_tail(ino_origin(need->ino)) ? ino_origin(need->ino)
                                                                             : need->ino);
    }
    while (code == 0 && claim->for_replay != 0 && sessions->replayed <= claim->for_replay)
        if (!wait_for_progress(sessions, until_ms))
            code =
                error_set(error, -E_BUSY,
                          "the master has yet to replay the synced writes of a mount that is gone");
    pthread_mutex_unlock(&sessions->mutex);
    return code;
}

/* The master's own operations depend on nothing that a mount may have changed ahead of it. */
static struct need need_of(const struct touch *touch, bool behind, uint64_t session)
{
    uint32_t for_reading = behind || session == 0 ? 0 : LEASE_EXCLUSIVE;
    return (struct need){touch->ino, touch->breaks | for_reading, touch->data, true};
}

static void record_change(struct sessions *sessions, const struct touch *touch, uint64_t position)
{
    struct lease_table *table = sessions->leases;
    /* A new lock counts too, or an `acquire` from before it would miss it. */
    if (touch->breaks != 0 || touch->destroyed || touch->locks_changed) {
        lease_table_history(table, touch->ino)->changed = position;
        table->admitted = position;
    }
    name_log_note(sessions->names, touch);
    /* Every session has said that it has no use for a destroyed inode. */
    struct lease *lease;
    while (touch->destroyed && (lease = lease_table_first(table, touch->ino)))
        take_back(sessions, lease, LEASE_ALL);
}

bool leases_admit(struct sessions *sessions, struct claim *claim, const GArray *touches,
                  bool behind, uint64_t position)
{
    const struct touch *first = (const struct touch *)touches->data;
    bool admitted = true;
    pthread_mutex_lock(&sessions->mutex);
    bool held = !behind && others_unjoined(sessions, claim->session, false);
    for (guint i = 0; i < touches->len; i++) {
        struct need need = need_of(&first[i], behind, claim->session);
        if (need.bits != 0 && (held || recall(sessions, claim->session, &need)))
            admitted = false;
    }

    struct session *creator = session_find(sessions, claim->session);
    for (guint i = 0; i < touches->len; i++) {
        struct need need = need_of(&first[i], behind, claim->session);
        if (admitted)
            record_change(sessions, &first[i], position);
        else if (!held && !first[i].created &&
                 (first[i].breaks != 0 || recall(sessions, claim->session, &need)))
            add_need(sessions, claim, &need);
        if (!admitted || !first[i].created || !creator)
            continue;
        orphans_note_known(creator, first[i].ino);
        /* The mount had this lease before any reply, so a release with any stamp gives it up. */
        if (behind)
            lease_table_grant(sessions->leases, creator, first[i].ino, LEASE_ALL, 0);
    }
    if (admitted)
        drop_claim(sessions, claim);
    else
        claim->for_joins = held;
    pthread_mutex_unlock(&sessions->mutex);
    return admitted;
}

void leases_settle(struct sessions *sessions, uint64_t position, bool new_orphans)
{
    pthread_mutex_lock(&sessions->mutex);
    struct lease_table *table = sessions->leases;
    /* Changes that failed to commit must not keep leases from being granted. */
    for (size_t i = 0; table->admitted > position && i < G_N_ELEMENTS(table->history); i++)
        table->history[i].changed = MIN(table->history[i].changed, position);
    table->admitted = table->durable = position;
    if (new_orphans)
        sessions_wake_reaper(sessions);
    sessions_note_progress(sessions);
    pthread_mutex_unlock(&sessions->mutex);
}

/* Those of the bits that rules 3 and 5 allow. Others' shared leases are not looked at. */
static uint32_t grantable(struct lease_table *table, const struct session *session,
                          const struct grant *grant)
{
    if (lease_table_history(table, grant->ino)->changed > grant->position ||
        lease_table_is_blocked(table, grant->ino))
        return 0;
    uint32_t bits = grant->lease;
    const struct lease *own = lease_table_find(table, session, grant->ino);
    const struct lease *other = own ? own->next : lease_table_first(table, grant->ino);
    if (other && (other->bits & LEASE_EXCLUSIVE))
        return 0;
    /* A new bit could be recalled in its turn, and so keep the debt of the others alive. */
    if (own && own->recalled != 0)
        bits &= (uint32_t)own->bits & ~(uint32_t)own->recalled;
    return bits & LEASE_READ ? bits : 0;
}

static uint64_t grant_all(struct sessions *sessions, struct session *session, struct grant *grants,
                          size_t count)
{
    struct lease_table *table = sessions->leases;
    uint64_t stamp = ++sessions->stamp;
    bool takes = session && !session->ended && session->events->len < UNREAD_EVENTS_MAX;
    for (struct grant *grant = grants; grant < grants + count; grant++) {
        if (session)
            orphans_note_known(session, grant->ino);
        bool wanted = takes && grant->lease != 0 && budgets_allow(sessions, session, count == 1) &&
                      session_limits_allow_lease(sessions, session, grant->ino);
        grant->lease = wanted ? grantable(table, session, grant) : 0;
        if (grant->lease != 0)
            lease_table_grant(table, session, grant->ino, grant->lease, stamp)->directory |=
                grant->directory;
    }
    budgets_relieve(sessions);
    return stamp;
}

uint64_t leases_grant(struct sessions *sessions, uint64_t session, struct grant *grants,
                      size_t count)
{
    pthread_mutex_lock(&sessions->mutex);
    uint64_t stamp = grant_all(sessions, session_find(sessions, session), grants, count);
    pthread_mutex_unlock(&sessions->mutex);
    return stamp;
}

bool leases_hold_views(struct sessions *sessions, uint64_t session)
{
    pthread_mutex_lock(&sessions->mutex);
    const struct session *own = session_find(sessions, session);
    bool held = (session == 0 || (own && !own->ended)) &&
                wait_for_joins(sessions, session, true, 0, NULL) < 0;
    pthread_mutex_unlock(&sessions->mutex);
    return held;
}

int leases_begin_view(struct sessions *sessions, struct showing *showing, struct error *error)
{
    uint64_t id = showing->claim.session;
    pthread_mutex_lock(&sessions->mutex);
    const struct session *session = session_find(sessions, id);
    bool refused = id != 0 && (!session || session->ended);
    int code = refused ? 0 : wait_for_joins(sessions, id, true, 0, error);
    showing->stamp = sessions->stamp;
    struct session *viewer = code == 0 && !refused ? session_find(sessions, id) : NULL;
    if (viewer)
        viewer->views++;
    pthread_mutex_unlock(&sessions->mutex);
    return refused ? sessions_refuse(sessions, id, error) : code;
}

static bool may_be_exclusive(struct sessions *sessions, uint64_t session, uint64_t ino)
{
    const struct contest *contest = lease_table_contest(sessions->leases, ino);
    return !others_unjoined(sessions, session, false) &&
           (!is_fresh(contest, ino) || contest->session == session);
}

static bool is_exclusive_to_another(struct sessions *sessions, uint64_t session, uint64_t ino)
{
    const struct lease *first = lease_table_first(sessions->leases, ino);
    return first && (first->bits & LEASE_EXCLUSIVE) && lease_holder(first)->id != session;
}

bool leases_are_in_the_way(struct sessions *sessions, uint64_t session, uint64_t ino)
{
    pthread_mutex_lock(&sessions->mutex);
    bool taken = is_exclusive_to_another(sessions, session, ino);
    pthread_mutex_unlock(&sessions->mutex);
    return taken;
}

/* Whether the view must wait for a release, or missed what came before one. */
static bool is_premature(struct sessions *sessions, struct showing *showing, struct grant *grant)
{
    uint64_t asker = showing->claim.session;
    if ((grant->lease & LEASE_EXCLUSIVE) && !may_be_exclusive(sessions, asker, grant->ino))
        grant->lease &= ~(uint32_t)LEASE_EXCLUSIVE;
    bool exclusive = grant->lease & LEASE_EXCLUSIVE;
    /* What its holder then writes meets no lease, so others drop the file's pages now. */
    const struct need need = {grant->ino, exclusive ? LEASE_ALL : LEASE_EXCLUSIVE,
                              .data = exclusive && !grant->directory, .blocks = exclusive};
    if (grant->spare && is_exclusive_to_another(sessions, asker, grant->ino))
        return true;
    if (!grant->spare && recall(sessions, asker, &need)) {
        add_need(sessions, &showing->claim, &need);
        return true;
    }
    const struct history *history = lease_table_history(sessions->leases, grant->ino);
    return history->released > showing->stamp && history->changed > grant->position;
}

enum show_verdict leases_show(struct sessions *sessions, struct showing *showing,
                              struct grant *grants, size_t count)
{
    enum show_verdict verdict = showing->meets_tail ? SHOW_AFTER_CLAIM : SHOW_NOW;
    pthread_mutex_lock(&sessions->mutex);
    struct session *session = session_find(sessions, showing->claim.session);
    if (session)
        session->views--;
    for (size_t i = 0; i < count; i++)
        if (is_premature(sessions, showing, &grants[i]) && verdict != SHOW_AFTER_CLAIM)
            verdict = grants[i].spare ? SHOW_WITHOUT_SPARES : SHOW_AFTER_CLAIM;
    if (verdict == SHOW_NOW) {
        drop_claim(sessions, &showing->claim);
        if (showing->insist && count > 0 && grants->lease != 0 &&
            grantable(sessions->leases, session, grants) == 0)
            verdict = SHOW_AFTER_CHANGE;
        else
            showing->stamp = grant_all(sessions, session, grants, count);
    }
    pthread_mutex_unlock(&sessions->mutex);
    return verdict;
}

bool leases_is_changing(struct sessions *sessions, uint64_t session, uint64_t ino)
{
    struct lease_table *table = sessions->leases;
    pthread_mutex_lock(&sessions->mutex);
    bool changing = grantable(table, session_find(sessions, session),
                              &(struct grant){ino, table->durable, .lease = LEASE_READ}) == 0;
    pthread_mutex_unlock(&sessions->mutex);
    return changing;
}
