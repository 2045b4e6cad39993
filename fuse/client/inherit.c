#include "fuse/client/inherit.h"

#include "fuse/client/chunks/chunks.h"
#include "fuse/client/core/jobs.h"
#include "fuse/client/internal.h"
#include "fuse/client/meta/node.h"
#include "fuse/client/meta/pending.h"
#include "fuse/client/meta/recall.h"
#include "fuse/client/session/inherit.h"
#include "fuse/client/write/atimes.h"
#include "fuse/client/write/inherit.h"
#include "fuse/client/write/writer.h"

int client_inherit(const struct client_settings *settings, const struct client_hooks *hooks,
                   const char *path, const struct warrant *warrant, struct client **result,
                   struct error *error)
{
    int code = client_assemble(settings, hooks, path, result, error);
    if (code < 0)
        return code;
    struct client *client = *result;
    client_enter(client);
    client->inheritance = (struct inheritance){
        .unsettled = true, .handles = g_hash_table_new(NULL, NULL), .memos = g_ptr_array_new()};
    session_enter_term(client->session, session_inherit(client->session, warrant));
    writer_inherit(client->writer);
    uint64_t cluster = session_cluster(client->session);
    client_leave(client, 0);
    chunks_open_disk_cache(client->chunks, cluster);
    return 0;
}

static struct handle *open_unseen(struct client *client, uint64_t ino, bool writable)
{
    struct node *node = node_pin(client->meta, ino);
    struct handle *handle = handle_open(client, node, &(struct open_mode){.writable = writable});
    node_unpin(client->meta, node);
    return handle;
}

bool client_next_handle(struct client *client, uint32_t *at, struct inherited_handle *next)
{
    struct ledger *ledger = client->core->ledger;
    struct handle_record *record;
    client_enter(client);
    while ((record = ledger_next(ledger, RECORD_HANDLE, at)) && !record->outer_flags)
        ledger_remove(ledger, record);
    if (record) {
        *next = (struct inherited_handle){open_unseen(client, record->ino, record->writable),
                                          record->ino, record->outer_flags};
        write_handle_inherit(client->writer, next->handle->writes, record);
        g_hash_table_insert(client->inheritance.handles, record, next->handle);
    }
    return client_leave(client, record != NULL);
}

static void inherit_delegations(struct client *client)
{
    struct delegation_record *record;
    for (uint32_t at = 0; (record = ledger_next(client->core->ledger, RECORD_DELEGATION, &at));) {
        struct handle *handle = open_unseen(client, record->ino, false);
        locks_inherit_delegation(client->locks, handle->locks, record);
        handle_close(client, handle);
    }
}

/* The locks of a handle that has been released were on their way back. */
static void inherit_locks(struct client *client)
{
    struct ledger *ledger = client->core->ledger;
    struct lock_owner_record *record;
    for (uint32_t at = 0; (record = ledger_next(ledger, RECORD_LOCK_OWNER, &at));) {
        struct handle *held = g_hash_table_lookup(
            client->inheritance.handles, ledger_find(ledger, RECORD_HANDLE, record->handle));
        struct handle *handle = held ? held : open_unseen(client, record->ino, false);
        locks_inherit_owner(handle->locks, record);
        if (!held) {
            locks_drop_handle(client->locks, handle->locks);
            handle_close(client, handle);
        }
    }
}

static int compare_fates(const void *left, const void *right)
{
    const struct request_id *a = left, *b = right;
    if (a->session != b->session)
        return a->session < b->session ? -1 : 1;
    return (a->seq > b->seq) - (a->seq < b->seq);
}

/* In order, and each once: buffers may share a commit. */
static GArray *list_fates(struct client *client)
{
    GArray *fates = g_array_new(false, false, sizeof(struct fate));
    const GPtrArray *memos = client->inheritance.memos;
    const struct unstored_record *record;
    for (uint32_t at = 0; (record = ledger_next(client->core->ledger, RECORD_UNSTORED, &at));)
        if (record->sent.session)
            g_array_append_val(fates, (struct fate){.id = record->sent});
    for (guint i = 0; i < memos->len; i++) {
        const struct call_memo *memo = memos->pdata[i];
        if (memo->state == MEMO_SENT && memo->sent.session)
            g_array_append_val(fates, (struct fate){.id = memo->sent});
    }
    g_array_sort(fates, compare_fates);
    struct fate *all = (struct fate *)fates->data;
    guint kept = 0;
    for (guint i = 0; i < fates->len; i++)
        if (kept == 0 || compare_fates(&all[kept - 1], &all[i]) != 0)
            all[kept++] = all[i];
    return g_array_set_size(fates, kept);
}

static struct fate fate_of(GArray *fates, struct request_id id)
{
    guint index;
    return fates->len && g_array_binary_search(fates, &id, compare_fates, &index)
               ? g_array_index(fates, struct fate, index)
               : (struct fate){.outcome = FATE_NEVER};
}

static void settle_memo(struct client *client, GArray *fates, struct call_memo *memo)
{
    struct fate fate = {.outcome = FATE_APPLIED, .number = memo->number, .other = memo->other};
    if (memo->state == MEMO_BLANK || memo->state == MEMO_UNKNOWN)
        return;
    if (memo->state == MEMO_SENT)
        fate = fate_of(fates, memo->sent);
    if (memo->state == MEMO_UNSTORED) {
        const struct unstored_record *record =
            ledger_find(client->core->ledger, RECORD_UNSTORED, memo->unstored);
        if (record)
            fate = fate_of(fates, record->sent);
        else if (memo->losses != session_losses(client->session))
            fate.outcome = FATE_UNKNOWN;
    }
    memo->number = fate.number;
    memo->other = fate.other;
    if (fate.outcome == FATE_APPLIED)
        memo->state = MEMO_REPEATED;
    else
        memo->state = fate.outcome == FATE_NEVER ? MEMO_BLANK : MEMO_UNKNOWN;
}

/* Should we die in the midst of this, the next daemon gets the same answers from the master. */
int inheritance_settle(struct client *client, const struct caller *caller)
{
    struct inheritance *inheritance = &client->inheritance;
    struct ledger *ledger = client->core->ledger;
    if (!inheritance->unsettled)
        return 0;
    g_autoptr(GArray) fates = list_fates(client);
    int code = session_learn_fates(client->session, caller, (struct fate *)fates->data, fates->len);
    if (code < 0)
        return code;
    for (guint i = 0; i < inheritance->memos->len; i++)
        settle_memo(client, fates, inheritance->memos->pdata[i]);
    struct unstored_record *record;
    for (uint32_t at = 0; (record = ledger_next(ledger, RECORD_UNSTORED, &at));) {
        if (fate_of(fates, record->sent).outcome != FATE_APPLIED)
            writer_lose_inherited(client->writer, record);
        ledger_remove(ledger, record);
    }
    g_clear_pointer(&inheritance->memos, g_ptr_array_unref);
    inheritance->unsettled = false;
    pthread_cond_broadcast(&inheritance->settled);
    return 0;
}

void client_resume(struct client *client, struct call_memo *const *memos, size_t count)
{
    const struct outer_cache *outer = client->core->hooks.outer;
    client_enter(client);
    for (size_t i = 0; i < count; i++)
        g_ptr_array_add(client->inheritance.memos, memos[i]);
    pthread_cond_init(&client->inheritance.settled, NULL);
    jobs_start(client->core);
    inherit_delegations(client);
    inherit_locks(client);
    g_clear_pointer(&client->inheritance.handles, g_hash_table_unref);
    /* The master still recalls the predecessor's leases, but that may have been giving some up. */
    recall_everything(client->meta);
    if (outer)
        outer->distrust(outer->context, 0);
    poller_start(client, core_background(client->core), NULL);
    client_leave(client, 0);
}

int client_await_inheritance(struct client *client, const struct caller *caller)
{
    struct inheritance *inheritance = &client->inheritance;
    if (!inheritance->unsettled)
        return 0;
    uint64_t checked_ms = 0;
    int code = 0;
    client_enter(client);
    while (code == 0 && inheritance->unsettled)
        code = core_wait(client->core, caller, &inheritance->settled, &checked_ms);
    return client_leave(client, code);
}

int client_freeze(struct client *client, const struct caller *caller, struct backlog *left)
{
    client_enter(client);
    atimes_flush(client->writer, caller);
    int code = writer_commit_all(client->writer, caller);
    while ((*left = writer_backlog(client->writer)).changes > 0 && code == 0) {
        code = writer_commit_all(client->writer, caller);
        if (code == 0)
            code = pending_drain(client->meta, caller);
    }
    return left->changes ? client_leave(client, code) : 0;
}

uint64_t client_give_handle(struct handle *handle, uint32_t flags, void *outer)
{
    struct handle_record *record = write_handle_record(handle->writes);
    record->outer = outer;
    record->outer_flags = flags;
    return ledger_reference(record);
}

void *client_find_handle(struct client *client, uint64_t number)
{
    const struct handle_record *record = ledger_find(client->core->ledger, RECORD_HANDLE, number);
    return record ? record->outer : NULL;
}

uint64_t client_take_number(struct client *client)
{
    client_enter(client);
    uint64_t number = ledger_take_number(client->core->ledger);
    client_leave(client, 0);
    return number;
}
