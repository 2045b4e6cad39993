#include <sys/stat.h>

#include "common/wire/names.h"
#include "fuse/client/state.h"

enum {
    PURGE_WAIT_MS = 20, /* a recall waits this long for open files' pages to go */
    RETRY_MS = 1,
    EVICTION_DELAY_MS = 50, /* so that they go in batches */
    ANTICIPATED_FILES = 256,
    RELEASES_PER_POLL = 16384,
    RELEASES_WORTH_A_POLL = 4096,
};

struct withdrawal {
    GList link;
    struct release release; /* `lease` is 0 if the master needs no word of it */
    bool urgent;
    enum {
        ATTR_GONE,
        ATTR_CACHED,
        ATTR_DROPPING
    } attr;
    uint64_t names_until_ms, pages_until_ms;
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

static struct withdrawal *withdraw(struct client *client, struct release release)
{
    const struct shown *shown = shown_find(client, release.ino);
    struct withdrawal *withdrawal = g_new0(struct withdrawal, 1);
    withdrawal->link.data = withdrawal;
    withdrawal->release = release;
    if ((release.lease & LEASE_READ) && shown_has_attr(shown))
        withdrawal->attr = ATTR_CACHED;
    if (shown && (release.lease & LEASE_NAME))
        withdrawal->names_until_ms = shown->name_until_ms;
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
    if (node && (lease & LEASE_NAME))
        shown_doubt_name(client, node);
    struct withdrawal *withdrawal =
        withdraw(client, (struct release){event->ino, lease, event->stamp});
    withdrawal->urgent = true;
    if (lease & LEASE_NAME)
        shown_drop_name(client, event->ino);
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
    if ((lease & LEASE_READ) && event->data && pages_purge_soon(client, node))
        withdrawal->pages_until_ms = clock_ms() + PURGE_WAIT_MS;
    else
        pages_watch(client, node);
}

void recall_give_back(struct client *client, struct node *node)
{
    struct recalls *recalls = &client->recalls;
    /* A reply on its way may be older than the node, and there will be nothing to compare it to. */
    note(recalls, (struct recall_note){.ino = node->ino, .stamp = UINT64_MAX});
    if (!node->granted)
        return;
    withdraw(client, (struct release){node->ino, LEASE_ALL, recalls->highest_stamp});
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
    while (g_hash_table_iter_next(&iterator, NULL, &value)) {
        ((struct node *)value)->lease = 0;
        pages_watch(client, value);
    }
    /* Names are left to expire: dropping one would detach whatever is mounted below it. */
    uint64_t now = clock_ms();
    g_hash_table_iter_init(&iterator, client->shown);
    while (g_hash_table_iter_next(&iterator, NULL, &value)) {
        const struct shown *shown = value;
        if (shown_has_attr(shown) || shown->name_until_ms > now)
            withdraw(client, (struct release){shown->ino, LEASE_ALL, 0})->release.lease = 0;
    }
    jobs_tick_at(client, now);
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

/* Nobody else frees a withdrawal while it is ATTR_DROPPING. */
static void drop_attrs(struct client *client)
{
    g_autoptr(GPtrArray) due = NULL;
    for (GList *link = client->recalls.withdrawals.head; link; link = link->next) {
        struct withdrawal *withdrawal = link->data;
        if (withdrawal->attr != ATTR_CACHED)
            continue;
        withdrawal->attr = ATTR_DROPPING;
        due = due ? due : g_ptr_array_new();
        g_ptr_array_add(due, withdrawal);
    }
    for (guint i = 0; due && i < due->len; i++) {
        struct withdrawal *withdrawal = due->pdata[i];
        withdrawal->attr =
            shown_drop_attr(client, withdrawal->release.ino) ? ATTR_GONE : ATTR_CACHED;
    }
}

/* When to look at it again; 0 if it is finished. */
static uint64_t next_look_ms(struct client *client, const struct withdrawal *withdrawal,
                             uint64_t now)
{
    const struct shown *shown = shown_find(client, withdrawal->release.ino);
    if (withdrawal->attr != ATTR_GONE)
        return now + RETRY_MS;
    if (shown && now < MIN(withdrawal->names_until_ms, shown->name_until_ms))
        return MAX(withdrawal->names_until_ms, withdrawal->urgent ? 0 : now + EVICTION_DELAY_MS);
    if (shown && shown->purges && now < withdrawal->pages_until_ms)
        return withdrawal->pages_until_ms;
    /* The queue calls recalls_tick as it moves. */
    return client->behind.done < withdrawal->behind_position ? UINT64_MAX : 0;
}

void recalls_advance(struct client *client)
{
    struct recalls *recalls = &client->recalls;
    drop_attrs(client);
    uint64_t now = clock_ms();
    for (GList *link = recalls->withdrawals.head, *next; link; link = next) {
        struct withdrawal *withdrawal = link->data;
        next = link->next;
        uint64_t again_ms = next_look_ms(client, withdrawal, now);
        if (again_ms) {
            jobs_tick_at(client, again_ms);
            continue;
        }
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
