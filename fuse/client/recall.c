#include <sys/stat.h>

#include "common/wire/names.h"
#include "fuse/client/state.h"

enum {
    EVICTION_DELAY_MS = 50, /* so that they go in batches */
    ANTICIPATED_FILES = 256,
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

void recalls_init(struct client *client)
{
    client->recalls.releases = g_array_new(FALSE, FALSE, sizeof(struct release));
    pthread_cond_init(&client->recalls.withdrawn, NULL);
}

void recalls_free(struct client *client)
{
    GList *link;
    while ((link = g_queue_pop_head_link(&client->recalls.withdrawals)))
        g_free(link->data);
    g_array_free(client->recalls.releases, TRUE);
}

struct ticket recall_ticket(const struct client *client)
{
    return (struct ticket){client->recalls.epoch, client->recalls.notes, client->nodes.clock};
}

static void note(struct recalls *recalls, struct recall_note entry)
{
    recalls->history[recalls->notes++ % RECALL_HISTORY] = entry;
}

void recall_note_orphan(struct client *client, uint64_t ino)
{
    note(&client->recalls, (struct recall_note){.ino = ino, .orphan = true});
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

bool recall_saw_orphan(const struct client *client, const struct ticket *ticket, uint64_t ino)
{
    return was_noted(&client->recalls, ticket, (struct recall_note){.ino = ino, .orphan = true});
}

bool recall_admits(struct client *client, const struct ticket *ticket, uint64_t term,
                   uint64_t stamp, uint64_t ino)
{
    struct recalls *recalls = &client->recalls;
    if (ticket->epoch != recalls->epoch || term != client->session.term)
        return false;
    recalls->highest_stamp = MAX(recalls->highest_stamp, stamp);
    return !client->changes.unsettled_below && !client->session.leaving_term &&
           !was_noted(recalls, ticket, (struct recall_note){.ino = ino, .stamp = stamp});
}

static struct withdrawal *withdraw(struct client *client, struct lease_loss loss, uint64_t stamp)
{
    const struct outer_cache *outer = client->hooks.outer;
    struct withdrawal *withdrawal = g_new(struct withdrawal, 1);
    *withdrawal =
        (struct withdrawal){.link.data = withdrawal,
                            .release = {loss.ino, loss.ino ? loss.lease : 0, stamp},
                            .urgent = loss.recalled,
                            .revocation = outer ? outer->revoke(outer->context, &loss) : NULL};
    g_queue_push_tail_link(&client->recalls.withdrawals, &withdrawal->link);
    return withdrawal;
}

void recall_take(struct client *client, const struct event *event)
{
    struct recalls *recalls = &client->recalls;
    uint32_t lease = event->recall | (event->recall & LEASE_READ ? LEASE_EXCLUSIVE : 0);
    note(recalls, (struct recall_note){.ino = event->ino, .stamp = event->stamp});
    recalls->highest_stamp = MAX(recalls->highest_stamp, event->stamp);
    struct node *node = node_find(client, event->ino);
    struct lease_loss loss = {event->ino, lease, .recalled = true, .data = event->data};
    struct withdrawal *withdrawal = withdraw(client, loss, event->stamp);
    if (event->flush) {
        withdrawal->behind_position = client->behind.last;
        behind_hurry(client);
    }

    if (!node)
        return;
    node->lease &= ~lease;
    behind_note_sharing(node);
    if (behind_has(client, node)) {
        withdrawal->behind_position = node->queued_until;
        behind_hurry(client);
    }
}

void recall_give_back(struct client *client, struct node *node)
{
    struct recalls *recalls = &client->recalls;
    /* A reply on its way may be older than the node, and there will be nothing to compare it to. */
    note(recalls, (struct recall_note){.ino = node->ino, .stamp = UINT64_MAX});
    if (!node->granted)
        return;
    withdraw(client, (struct lease_loss){.ino = node->ino, .lease = LEASE_ALL},
             recalls->highest_stamp);
    jobs_tick_at(client, clock_ms() + EVICTION_DELAY_MS);
}

void recall_anticipate(struct client *client, uint64_t directory_ino)
{
    SCOPED_ARENA(arena);
    struct view page;
    const struct node *directory = node_find(client, directory_ino);
    if (!directory || directory->attr.size > ANTICIPATED_FILES ||
        !directory_get_page(directory->directory, NAME_COOKIE_FIRST, &arena, &page))
        return;
    for (size_t i = 0; i < page.entries_count; i++) {
        struct node *node = node_find(client, page.entries[i].ino);
        if (!node || !node->lease || node->pins || S_ISDIR(node->attr.mode))
            continue;
        node->lease = 0;
        recall_give_back(client, node);
    }
}

void recall_everything(struct client *client)
{
    GHashTableIter iterator;
    void *value;
    client->recalls.epoch++;
    g_hash_table_iter_init(&iterator, client->nodes.table);
    while (g_hash_table_iter_next(&iterator, NULL, &value))
        ((struct node *)value)->lease = 0;
    withdraw(client, (struct lease_loss){.lease = LEASE_ALL}, 0);
    jobs_tick_at(client, clock_ms());
}

int recalls_await_everything(struct client *client, const struct caller *caller)
{
    uint64_t checked_ms = 0;
    int code = 0;
    while (code == 0 && client->recalls.withdrawals.head)
        code = caller_wait(caller, &client->recalls.withdrawn, &client->mutex, &checked_ms);
    return code;
}

void recalls_restart(struct client *client)
{
    struct recalls *recalls = &client->recalls;
    recalls->epoch++;
    recalls->highest_stamp = 0;
    recalls->urgent = false;
    g_array_set_size(recalls->releases, 0);
    for (GList *link = recalls->withdrawals.head; link; link = link->next)
        ((struct withdrawal *)link->data)->release.lease = 0;
}

/* Nobody else frees a withdrawal that has a revocation. */
static void advance_revocations(struct client *client)
{
    const struct outer_cache *outer = client->hooks.outer;
    g_autoptr(GPtrArray) due = g_ptr_array_new();
    for (GList *link = client->recalls.withdrawals.head; link; link = link->next)
        if (((struct withdrawal *)link->data)->revocation)
            g_ptr_array_add(due, link->data);
    for (guint i = 0; i < due->len; i++) {
        struct withdrawal *withdrawal = due->pdata[i];
        pthread_mutex_unlock(&client->mutex);
        uint64_t again_ms = outer->advance(outer->context, withdrawal->revocation);
        client_enter(client);
        if (again_ms == REVOCATION_DONE)
            withdrawal->revocation = NULL;
        else
            jobs_tick_at(client, withdrawal->urgent
                                     ? again_ms
                                     : MAX(again_ms, clock_ms() + EVICTION_DELAY_MS));
    }
}

void recalls_advance(struct client *client)
{
    struct recalls *recalls = &client->recalls;
    recalls->stirred = true;
    if (!recalls->advancing) {
        recalls->advancing = true;
        while (recalls->stirred) {
            recalls->stirred = false;
            advance_revocations(client);
        }
        recalls->advancing = false;
    }
    for (GList *link = recalls->withdrawals.head, *next; link; link = next) {
        struct withdrawal *withdrawal = link->data;
        next = link->next;
        /* The write-behind queue calls recalls_tick as it moves. */
        if (withdrawal->revocation || client->behind.done < withdrawal->behind_position)
            continue;
        if (withdrawal->release.lease) {
            g_array_append_val(recalls->releases, withdrawal->release);
            recalls->urgent |= withdrawal->urgent;
        }
        g_queue_unlink(&recalls->withdrawals, link);
        g_free(withdrawal);
    }
    if (!recalls->withdrawals.head)
        pthread_cond_broadcast(&recalls->withdrawn);
}

void recalls_take_releases(struct client *client, struct poll_request *poll, struct arena *arena)
{
    GArray *releases = client->recalls.releases;
    guint count = MIN(releases->len, RELEASES_PER_POLL);
    poll->releases = arena_copy(arena, releases->data, count * sizeof(struct release));
    poll->releases_count = count;
    g_array_remove_range(releases, 0, count);
    if (releases->len)
        jobs_tick_at(client, clock_ms());
    else
        client->recalls.urgent = false;
}

void recalls_return_releases(struct client *client, const struct poll_request *poll)
{
    if (poll->session == client->session.id && poll->term == client->session.term &&
        poll->releases_count) {
        g_array_append_vals(client->recalls.releases, poll->releases, (guint)poll->releases_count);
        client->recalls.urgent = true;
    }
}

static bool worth_sending(const struct client *client)
{
    const struct recalls *recalls = &client->recalls;
    return client->session.id && !atomic_load(&client->stopping) &&
           (recalls->urgent || recalls->releases->len >= RELEASES_WORTH_A_POLL);
}

/* For releases that cannot wait until the long poll returns. */
static void send_releases(struct client *client, void *unused)
{
    (void)unused;
    while (worth_sending(client)) {
        SCOPED_ARENA(arena);
        struct poll_request request = {.session = client->session.id, .term = client->session.term};
        struct poll_reply reply;
        struct master_call call = {route_session_poll(), &request, &reply, &arena, 0};
        struct error error;
        recalls_take_releases(client, &request, &arena);
        pthread_mutex_unlock(&client->mutex);
        int code = master_link_call(client->link, &call, &client->background, &error);
        client_enter(client);
        if (code < 0 && !session_notice_end(client, request.session, code)) {
            recalls_return_releases(client, &request);
            break;
        }
    }
    client->recalls.sending = false;
}

void recalls_tick(struct client *client)
{
    recalls_advance(client);
    if (!client->recalls.sending && worth_sending(client)) {
        client->recalls.sending = true;
        jobs_run(client, JOB_CHORE, send_releases, NULL);
    }
}

void client_stir(struct client *client)
{
    client_enter(client);
    recalls_tick(client);
    client_leave(client, 0);
}
