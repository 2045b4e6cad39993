#include "fuse/client/meta/recall.h"

#include <sys/stat.h>

#include "common/wire/names.h"
#include "fuse/client/core/core.h"
#include "fuse/client/core/jobs.h"
#include "fuse/client/meta/directory.h"
#include "fuse/client/meta/internal.h"
#include "fuse/client/meta/names_replay.h"
#include "fuse/client/session/session.h"

enum {
    EVICTION_DELAY_MS = 50, /* so that they go in batches */
    ANTICIPATED_FILES = 256,
    SHARED_FILES = 8192,
    RELEASES_PER_POLL = 16384,
    RELEASES_WORTH_A_POLL = 4096,
};

struct withdrawal {
    GList link;
    struct release release; /* `lease` is 0 if the master needs no word of it */
    bool urgent;
    struct revocation *revocation; /* NULL once the outer cache has let go */
    uint64_t behind_position;
};

void recalls_init(struct meta *meta)
{
    meta->recalls.releases = g_array_new(FALSE, FALSE, sizeof(struct release));
    pthread_cond_init(&meta->recalls.withdrawn, NULL);
}

void recalls_free(struct meta *meta)
{
    GList *link;
    while ((link = g_queue_pop_head_link(&meta->recalls.withdrawals)))
        g_free(link->data);
    g_array_free(meta->recalls.releases, TRUE);
}

struct ticket recall_ticket(const struct meta *meta)
{
    return (struct ticket){meta->recalls.epoch, meta->recalls.notes, meta->nodes.clock};
}

static void note(struct recalls *recalls, struct recall_note entry)
{
    recalls->history[recalls->notes++ % RECALL_HISTORY] = entry;
}

void recall_note_orphan(struct meta *meta, uint64_t ino)
{
    note(&meta->recalls, (struct recall_note){.ino = ino, .orphan = true});
}

/* True, too, if the history no longer reaches back to the ticket. */
static bool was_noted(const struct recalls *recalls, const struct ticket *ticket,
                      struct recall_note wanted)
{
    if (recalls->notes - ticket->notes > RECALL_HISTORY)
        return true;
    for (uint64_t i = ticket->notes; i < recalls->notes; i++) {
        const struct recall_note *entry = &recalls->history[i % RECALL_HISTORY];
        if (entry->ino == wanted.ino && entry->orphan == wanted.orphan &&
            entry->stamp >= wanted.stamp)
            return true;
    }
    return false;
}

bool recall_saw_orphan(const struct meta *meta, const struct ticket *ticket, uint64_t ino)
{
    return was_noted(&meta->recalls, ticket, (struct recall_note){.ino = ino, .orphan = true});
}

bool recall_admits(struct meta *meta, const struct ticket *ticket, uint64_t term, uint64_t stamp,
                   uint64_t ino)
{
    struct recalls *recalls = &meta->recalls;
    if (ticket->epoch != recalls->epoch || term != session_term(meta->session))
        return false;
    recalls->highest_stamp = MAX(recalls->highest_stamp, stamp);
    return session_admits_leases(meta->session) &&
           !was_noted(recalls, ticket, (struct recall_note){.ino = ino, .stamp = stamp});
}

static struct withdrawal *withdraw(struct meta *meta, struct lease_loss loss, uint64_t stamp)
{
    const struct outer_cache *outer = meta->core->hooks.outer;
    struct withdrawal *withdrawal = g_new(struct withdrawal, 1);
    *withdrawal =
        (struct withdrawal){.link.data = withdrawal,
                            .release = {loss.ino, loss.ino ? loss.lease : 0, stamp},
                            .urgent = loss.recalled,
                            .revocation = outer ? outer->revoke(outer->context, &loss) : NULL};
    g_queue_push_tail_link(&meta->recalls.withdrawals, &withdrawal->link);
    return withdrawal;
}

/* An open file's pages would go stale without its lease, so that is kept. */
static void spare(struct meta *meta, const struct event *event)
{
    struct node *node = node_find(meta, event->ino);
    if (node && node->pins)
        return;
    note(&meta->recalls, (struct recall_note){.ino = event->ino, .stamp = event->stamp});
    if (node)
        node->lease = 0;
    withdraw(meta, (struct lease_loss){.ino = event->ino, .lease = LEASE_ALL}, event->stamp);
}

void recall_take(struct meta *meta, const struct event *event)
{
    struct recalls *recalls = &meta->recalls;
    if (event->spare) {
        spare(meta, event);
        return;
    }
    uint32_t lease = event->recall | (event->recall & LEASE_READ ? LEASE_EXCLUSIVE : 0);
    note(recalls, (struct recall_note){.ino = event->ino, .stamp = event->stamp});
    recalls->highest_stamp = MAX(recalls->highest_stamp, event->stamp);
    struct node *node = node_find(meta, event->ino);
    struct lease_loss loss = {event->ino, lease, .recalled = true, .data = event->data};
    struct withdrawal *withdrawal = withdraw(meta, loss, event->stamp);
    if (event->flush) {
        withdrawal->behind_position = pending_last(meta);
        pending_hurry(meta);
    }

    if (!node)
        return;
    node->lease &= ~lease;
    node_note_sharing(node);
    if (pending_has(meta, node)) {
        withdrawal->behind_position = node->queued_until;
        pending_hurry(meta);
    }
}

void recall_give_back(struct meta *meta, struct node *node)
{
    struct recalls *recalls = &meta->recalls;
    /* An old reply must not bring the lease back:
     *   1. The master answers a request with version 4 and a lease.
     *   2. Our own operation takes the node to version 5, and then it is evicted.
     *   3. The reply of step 1 arrives, and there is no newer node to compare it to. */
    note(recalls, (struct recall_note){.ino = node->ino, .stamp = UINT64_MAX});
    if (!node->granted)
        return;
    withdraw(meta, (struct lease_loss){.ino = node->ino, .lease = LEASE_ALL},
             recalls->highest_stamp);
    jobs_tick_at(meta->core, clock_ms() + EVICTION_DELAY_MS);
}

void recall_anticipate(struct meta *meta, uint64_t directory_ino)
{
    SCOPED_ARENA(arena);
    struct view page;
    const struct node *directory = node_find(meta, directory_ino);
    if (!directory || directory->attr.size > ANTICIPATED_FILES ||
        !directory_get_page(directory->directory, NAME_COOKIE_FIRST, &arena, &page))
        return;
    for (size_t i = 0; i < page.entries_count; i++) {
        struct node *node = node_find(meta, page.entries[i].ino);
        if (!node || !node->lease || node->pins || S_ISDIR(node->attr.mode))
            continue;
        node->lease = 0;
        recall_give_back(meta, node);
    }
}

void recall_share_files(struct meta *meta, uint64_t directory_ino)
{
    struct recalls *recalls = &meta->recalls;
    const struct node *directory = node_find(meta, directory_ino);
    uint64_t cookie = 0;
    for (size_t i = 0; directory && i < SHARED_FILES; i++) {
        uint64_t ino = directory_next(directory->directory, &cookie);
        if (!ino)
            break;
        struct node *node = node_find(meta, ino);
        if (!node || !(node->lease & LEASE_EXCLUSIVE) || node->pins || pending_has(meta, node) ||
            S_ISDIR(node->attr.mode))
            continue;
        note(recalls, (struct recall_note){.ino = ino, .stamp = recalls->highest_stamp});
        node->lease &= ~(uint32_t)LEASE_EXCLUSIVE;
        withdraw(meta, (struct lease_loss){.ino = ino, .lease = LEASE_EXCLUSIVE},
                 recalls->highest_stamp);
    }
}

void recall_everything(struct meta *meta)
{
    GHashTableIter iterator;
    void *value;
    meta->recalls.epoch++;
    g_hash_table_iter_init(&iterator, meta->nodes.table);
    while (g_hash_table_iter_next(&iterator, NULL, &value)) {
        ((struct node *)value)->lease = 0;
        ((struct node *)value)->trail.listed = false; /* the next walk is as cold as a first */
    }
    withdraw(meta, (struct lease_loss){.lease = LEASE_ALL}, 0);
    jobs_tick_at(meta->core, clock_ms());
}

static bool is_revoking(const struct recalls *recalls)
{
    for (const GList *link = recalls->withdrawals.head; link; link = link->next)
        if (((const struct withdrawal *)link->data)->revocation)
            return true;
    return false;
}

int recalls_await_everything(struct meta *meta, const struct caller *caller)
{
    uint64_t checked_ms = 0;
    int code = 0;
    while (code == 0 && is_revoking(&meta->recalls))
        code = core_wait(meta->core, caller, &meta->recalls.withdrawn, &checked_ms);
    return code;
}

void recalls_restart(struct meta *meta)
{
    struct recalls *recalls = &meta->recalls;
    recalls->epoch++;
    names_restart(meta);
    recalls->highest_stamp = 0;
    recalls->urgent = false;
    g_array_set_size(recalls->releases, 0);
    for (GList *link = recalls->withdrawals.head; link; link = link->next)
        ((struct withdrawal *)link->data)->release.lease = 0;
}

/* Nobody else frees a withdrawal that has a revocation. */
static void advance_revocations(struct meta *meta, const struct caller *caller)
{
    const struct outer_cache *outer = meta->core->hooks.outer;
    g_autoptr(GPtrArray) due = g_ptr_array_new();
    for (GList *link = meta->recalls.withdrawals.head; link; link = link->next)
        if (((struct withdrawal *)link->data)->revocation)
            g_ptr_array_add(due, link->data);
    for (guint i = 0; i < due->len; i++) {
        struct withdrawal *withdrawal = due->pdata[i];
        core_unlock(meta->core, caller);
        uint64_t again_ms = outer->advance(outer->context, withdrawal->revocation);
        core_lock(meta->core);
        if (again_ms == REVOCATION_DONE)
            withdrawal->revocation = NULL;
        else
            jobs_tick_at(meta->core, withdrawal->urgent
                                         ? again_ms
                                         : MAX(again_ms, clock_ms() + EVICTION_DELAY_MS));
    }
}

void recalls_advance(struct meta *meta, const struct caller *caller)
{
    struct recalls *recalls = &meta->recalls;
    recalls->stirred = true;
    if (!recalls->advancing) {
        recalls->advancing = true;
        while (recalls->stirred) {
            recalls->stirred = false;
            advance_revocations(meta, caller);
        }
        recalls->advancing = false;
    }
    for (GList *link = recalls->withdrawals.head, *next; link; link = next) {
        struct withdrawal *withdrawal = link->data;
        next = link->next;
        /* The write-behind queue calls recalls_tick as it moves. */
        if (withdrawal->revocation || pending_done(meta) < withdrawal->behind_position)
            continue;
        if (withdrawal->release.lease) {
            g_array_append_val(recalls->releases, withdrawal->release);
            recalls->urgent |= withdrawal->urgent;
        }
        g_queue_unlink(&recalls->withdrawals, link);
        g_free(withdrawal);
    }
    if (!is_revoking(recalls))
        pthread_cond_broadcast(&recalls->withdrawn);
}

void recalls_take_releases(struct meta *meta, struct poll_request *poll, struct arena *arena)
{
    GArray *releases = meta->recalls.releases;
    guint count = MIN(releases->len, RELEASES_PER_POLL);
    poll->releases = arena_copy(arena, releases->data, count * sizeof(struct release));
    poll->releases_count = count;
    g_array_remove_range(releases, 0, count);
    if (releases->len)
        jobs_tick_at(meta->core, clock_ms());
    else
        meta->recalls.urgent = false;
}

void recalls_return_releases(struct meta *meta, const struct poll_request *poll)
{
    if (poll->session == session_id(meta->session) && poll->term == session_term(meta->session) &&
        poll->releases_count) {
        g_array_append_vals(meta->recalls.releases, poll->releases, (guint)poll->releases_count);
        meta->recalls.urgent = true;
    }
}

static bool worth_sending(const struct meta *meta)
{
    const struct recalls *recalls = &meta->recalls;
    return session_has_arrived(meta->session) && !core_is_stopping(meta->core) &&
           (recalls->urgent || recalls->releases->len >= RELEASES_WORTH_A_POLL);
}

/* For releases that cannot wait until the long poll returns. */
static void send_releases(void *context, const struct caller *caller, void *unused)
{
    struct meta *meta = context;
    (void)unused;
    while (worth_sending(meta)) {
        SCOPED_ARENA(arena);
        struct poll_request request = {.session = session_id(meta->session),
                                       .term = session_term(meta->session)};
        struct poll_reply reply;
        struct master_call call = {route_session_poll(), &request, &reply, &arena, 0};
        struct error error;
        recalls_take_releases(meta, &request, &arena);
        core_unlock(meta->core, caller);
        int code = master_link_call(meta->core->link, &call, caller, &error);
        core_lock(meta->core);
        if (code < 0 && !session_notice_end(meta->session, request.session, code)) {
            recalls_return_releases(meta, &request);
            break;
        }
    }
    meta->recalls.sending = false;
}

void recalls_tick(struct meta *meta, const struct caller *caller)
{
    recalls_advance(meta, caller);
    if (!meta->recalls.sending && worth_sending(meta)) {
        meta->recalls.sending = true;
        jobs_run(meta->core, JOB_CHORE, send_releases, meta, NULL);
    }
}
