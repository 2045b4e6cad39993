#include "common/wire/inode_numbers.h"
#include "fuse/client/core/jobs.h"
#include "fuse/client/locks/internal.h"
#include "fuse/client/locks/lock_list.h"
#include "fuse/client/locks/mirror.h"
#include "fuse/client/meta/node.h"
#include "fuse/client/meta/recall.h"
#include "fuse/client/session/change.h"

enum {
    STREAK = 3,
    /* A lock that is held for longer belongs at the master, where `gfsfs sessions` shows it, and
     * where the death of this mount holds up no call that does not wait. */
    IDLE_MS = 1000,
    QUIET_MS = 10000,
};

/* After every change of the state or of the list. */
static void note_change(struct locks *locks, struct lock_file *file)
{
    mirror_update(locks, file);
    pthread_cond_broadcast(&file->progress);
}

/* True if a release has become due. */
static bool finish(struct locks *locks, struct lock_file *file)
{
    struct delegation *delegation = &file->delegation;
    bool due = delegation->recall.ino && delegation->recall_session == session_id(locks->session) &&
               delegation->recall_term == session_term(locks->session);
    if (due)
        recall_take(locks->meta, &delegation->recall);
    delegation->recall.ino = 0;
    delegation->state = DELEGATION_NONE;
    delegation->streak = 0;
    g_clear_pointer(&delegation->list, g_array_unref);
    note_change(locks, file);
    lock_file_unref(locks, file);
    return due;
}

/* It is marked as ahead of the master, so it waits for no other mount. */
static bool send_back(struct locks *locks, const struct caller *caller, struct lock_file *file)
{
    if (file_await_session(locks->writer, caller, file->writes) < 0)
        return false;
    SCOPED_ARENA(arena);
    const GArray *list = file->delegation.list;
    struct op_return_locks op = {.ino = file->node->ino};
    for (guint i = 0; i < list->len; i++)
        *ARENA_PUSH(&arena, op.locks) = g_array_index(list, struct file_lock, i);
    struct change change = {.ops = &(struct op){.return_locks = &op},
                            .ops_count = 1,
                            .session = session_id(locks->session),
                            .behind = true};
    int code = change_send(locks->session, caller, &change, &arena);
    if (code == -EINVAL && op.locks_count == 0) /* release 0.1.0 makes no delegations */
        return true;
    return code == 0 && change.reply.results[0].error == 0;
}

static void return_job(void *context, const struct caller *caller, void *file)
{
    struct locks *locks = context;
    struct backoff backoff = {0};
    while (!send_back(locks, caller, file) && !core_is_stopping(locks->core))
        core_pause(locks->core, caller, &backoff, 0);
    if (finish(locks, file))
        recalls_tick(locks->meta, caller);
}

static void begin_return(struct locks *locks, struct lock_file *file)
{
    file->delegation.state = DELEGATION_RETURNING;
    note_change(locks, file);
    jobs_run(locks->core, JOB_RETURN, return_job, locks, file);
}

void locks_inherit_delegation(struct locks *locks, struct lock_handle *handle,
                              struct delegation_record *record)
{
    mirror_inherit(locks, handle->file, record);
    begin_return(locks, lock_file_ref(handle->file));
}

void delegation_end(struct locks *locks, struct lock_file *file)
{
    if (file->delegation.state != DELEGATION_HELD)
        return;
    g_queue_unlink(&locks->delegated, &file->delegation.link);
    begin_return(locks, file);
}

void delegation_lose(struct locks *locks, struct lock_file *file)
{
    if (file->delegation.list)
        g_array_set_size(file->delegation.list, 0);
    note_change(locks, file);
}

int delegation_await(struct locks *locks, const struct caller *caller, struct lock_file *file)
{
    uint64_t checked_ms = 0;
    int code;
    while ((code = file_await_session(locks->writer, caller, file->writes)) == 0 &&
           file->delegation.state != DELEGATION_NONE) {
        if (file->delegation.state == DELEGATION_HELD && session_trust_ms(locks->session) > 0)
            return DELEGATION_USABLE;
        delegation_end(locks, file);
        code = core_wait(locks->core, caller, &file->progress, &checked_ms);
        if (code < 0)
            break;
    }
    return code;
}

int delegation_apply(struct locks *locks, struct lock_file *file, const struct op_lock *op,
                     uint64_t *count)
{
    struct delegation *delegation = &file->delegation;
    const struct file_lock wanted = lock_for(0, op->lock);
    bool refused = lock_list_find_conflict(delegation->list, &wanted);
    /* Only the master has a queue, and can see a deadlock that runs through other files. */
    if ((refused && op->wait) || delegation->list->len + 2 > DELEGATED_LOCKS_MAX) {
        delegation->quiet_until_ms = clock_ms() + QUIET_MS;
        delegation_end(locks, file);
        return -EINPROGRESS;
    }
    if (refused)
        return -EAGAIN;
    delegation->used_ms = clock_ms();
    *count = lock_list_set(delegation->list, wanted);
    note_change(locks, file);
    return 0;
}

bool delegation_ask(struct locks *locks, struct lock_file *file)
{
    struct delegation *delegation = &file->delegation;
    uint64_t now_ms = clock_ms();
    delegation->streak = now_ms < delegation->used_ms + IDLE_MS ? delegation->streak + 1 : 1;
    delegation->used_ms = now_ms;
    if (delegation->streak < STREAK || now_ms < delegation->quiet_until_ms || file->sending ||
        !session_admits_leases(locks->session) || !ino_is_live(file->node->ino) ||
        session_warrant(locks->session)->read_only)
        return false;
    delegation->state = DELEGATION_ASKED;
    delegation->list = g_array_new(FALSE, FALSE, sizeof(struct file_lock));
    note_change(locks, lock_file_ref(file));
    return true;
}

void delegation_settle(struct locks *locks, struct lock_file *file, const struct result *result)
{
    struct delegation *delegation = &file->delegation;
    if (!result || delegation->recall.ino) {
        begin_return(locks, file);
    } else if (!result->other) {
        finish(locks, file);
        delegation->streak = STREAK; /* this may have been an unlock of a part */
    } else {
        delegation->state = DELEGATION_HELD;
        delegation->used_ms = clock_ms();
        delegation->link.data = file;
        g_queue_push_tail_link(&locks->delegated, &delegation->link);
        note_change(locks, file);
        jobs_tick_at(locks->core, delegation->used_ms + IDLE_MS);
    }
}

bool locks_take_recall(struct locks *locks, const struct event *event)
{
    uint64_t ino = ino_origin(event->ino);
    struct lock_file *file =
        event->ino == ino_of_locks(ino) ? g_hash_table_lookup(locks->files, &ino) : NULL;
    if (!file || file->delegation.state == DELEGATION_NONE)
        return false;
    struct delegation *delegation = &file->delegation;
    delegation->recall = *event;
    delegation->recall_session = session_id(locks->session);
    delegation->recall_term = session_term(locks->session);
    delegation->quiet_until_ms = clock_ms() + QUIET_MS;
    delegation_end(locks, file);
    return true;
}

void delegations_tick(struct locks *locks)
{
    for (GList *link = locks->delegated.head, *next; link; link = next) {
        struct lock_file *file = link->data;
        next = link->next;
        if (clock_ms() >= file->delegation.used_ms + IDLE_MS)
            delegation_end(locks, file);
        else
            jobs_tick_at(locks->core, file->delegation.used_ms + IDLE_MS);
    }
}

void delegations_abandon(struct locks *locks)
{
    while (locks->delegated.head)
        finish(locks, g_queue_pop_head_link(&locks->delegated)->data);
}
