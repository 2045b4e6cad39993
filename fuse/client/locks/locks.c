/* Who may hold a lock on which file, and single tries to take or release one. */
#include <inttypes.h>

#include "fuse/client/core/core.h"
#include "fuse/client/core/jobs.h"
#include "fuse/client/locks/internal.h"
#include "fuse/client/locks/lock_list.h"
#include "fuse/client/meta/pending.h"
#include "fuse/client/meta/view.h"
#include "fuse/client/session/change.h"
#include "fuse/client/session/session.h"
#include "fuse/client/write/file.h"
#include "fuse/client/write/operation.h"

static void remove_owner(struct locks *locks, struct lock_file *file, struct lock_owner *owner);

struct locks *locks_new(struct core *core, struct session *session, struct meta *meta,
                        struct writer *writer)
{
    struct locks *locks = g_new(struct locks, 1);
    *locks = (struct locks){core, session, meta, writer,
                            .files = g_hash_table_new(g_int64_hash, g_int64_equal)};
    return locks;
}

void locks_free(struct locks *locks)
{
    g_hash_table_destroy(locks->files);
    g_free(locks);
}

struct lock_file *lock_file_ref(struct lock_file *file)
{
    file->references++;
    return file;
}

void lock_file_unref(struct locks *locks, struct lock_file *file)
{
    if (--file->references)
        return;
    g_hash_table_remove(locks->files, &file->node->ino);
    while (file->owners)
        remove_owner(locks, file, file->owners->data);
    pthread_cond_destroy(&file->progress);
    file_unref(locks->writer, file->writes);
    g_free(file);
}

struct lock_handle *locks_open(struct locks *locks, const struct write_handle *writes)
{
    struct node *node = file_node(write_handle_file(writes));
    struct lock_file *file = g_hash_table_lookup(locks->files, &node->ino);
    if (!file) {
        file = g_new(struct lock_file, 1);
        *file = (struct lock_file){.writes = file_ref(write_handle_file(writes)), .node = node};
        pthread_cond_init(&file->progress, NULL);
        g_hash_table_insert(locks->files, &node->ino, file);
    }
    struct lock_handle *handle = g_new(struct lock_handle, 1);
    *handle = (struct lock_handle){lock_file_ref(file), writes};
    return handle;
}

void locks_close(struct locks *locks, struct lock_handle *handle)
{
    lock_file_unref(locks, handle->file);
    g_free(handle);
}

struct lock_owner *lock_owner_find(const struct lock_file *file, uint64_t owner, bool flock)
{
    for (GSList *link = file->owners; link; link = link->next) {
        struct lock_owner *found = link->data;
        if (found->owner == owner && found->flock == flock)
            return found;
    }
    return NULL;
}

void lock_owner_update_record(const struct lock_owner *owner)
{
    owner->record->session = owner->session;
    owner->record->handle =
        owner->handle ? ledger_reference(write_handle_record(owner->handle->writes)) : 0;
}

static struct lock_owner *add_owner(struct lock_file *file, struct lock_owner_record *record)
{
    struct lock_owner *owner = g_new(struct lock_owner, 1);
    *owner = (struct lock_owner){record->owner, record->flock, record->session, .record = record};
    file->owners = g_slist_prepend(file->owners, owner);
    return owner;
}

void locks_inherit_owner(struct lock_handle *handle, struct lock_owner_record *record)
{
    struct lock_owner *owner = add_owner(handle->file, record);
    owner->handle = handle;
    owner->in_doubt = true;
}

static void remove_owner(struct locks *locks, struct lock_file *file, struct lock_owner *owner)
{
    ledger_remove(locks->core->ledger, owner->record);
    file->owners = g_slist_remove(file->owners, owner);
    if (owner->held)
        g_array_unref(owner->held);
    g_free(owner);
}

static int ask_master(struct locks *locks, const struct caller *caller, struct lock_file *file,
                      struct op_lock *lock, const struct operation_options *options,
                      struct result *result)
{
    SCOPED_ARENA(arena);
    file->sending++;
    int code =
        operation_run(locks->writer, caller, &(struct op){.lock = lock}, options, &arena, result);
    file->sending--;
    if (code == 0 && options->session != session_id(locks->session))
        code = -E_SESSION_ENDED;
    if (lock->delegate)
        delegation_settle(locks, file, code == 0 ? result : NULL);
    return code;
}

static struct lock_owner *find_or_add_owner(struct locks *locks, struct lock_file *file,
                                            const struct file_lock *lock)
{
    struct lock_owner *owner = lock_owner_find(file, lock->owner, lock->flock);
    if (owner)
        return owner;
    owner =
        add_owner(file, LEDGER_ADD(locks->core->ledger, RECORD_LOCK_OWNER, struct lock_owner_record,
                                   file->node->ino, lock->owner, .flock = lock->flock));
    owner->held = g_array_new(FALSE, FALSE, sizeof(struct file_lock));
    return owner;
}

static bool is_refusal(int code)
{
    return code == -EAGAIN || code == -EDEADLK;
}

static void forget_if_idle(struct locks *locks, struct lock_file *file, struct lock_owner *owner)
{
    if (!owner->session && !owner->in_doubt && !owner->calls && !owner->takes)
        remove_owner(locks, file, owner);
}

/* The owner is on record from before the request, in case we never learn its outcome. */
int locks_send(struct locks *locks, const struct caller *caller, struct lock_file *file,
               struct lock_request *request, struct op_lock *lock)
{
    struct result result = {0};
    const struct lock_handle *handle = request ? request->through : NULL;
    struct lock_owner *owner = find_or_add_owner(locks, file, &lock->lock);
    if (handle)
        owner->handle = handle;
    lock_owner_update_record(owner);
    owner->calls++;
    bool guarded = handle && lock->lock.type != LOCK_TYPE_NONE;
    struct operation_options options = {.guard = guarded ? handle->writes : NULL};
    int code;
    do {
        code = delegation_await(locks, caller, file);
        options.session = session_id(locks->session);
        if (code == DELEGATION_USABLE) {
            code = guarded ? write_handle_error(handle->writes) : 0;
            if (code == 0)
                code = delegation_apply(locks, file, lock, &result.number);
        } else if (code == 0) {
            lock->delegate = lock->lock.type == LOCK_TYPE_NONE && !file->owners->next &&
                             delegation_ask(locks, file);
            code = ask_master(locks, caller, file, lock, &options, &result);
        }
    } while (code == -E_SESSION_ENDED || code == -EINPROGRESS);
    owner->calls--;
    if (request && code == -EAGAIN)
        request->place_ms = result.other;
    if (code == 0)
        owner->session = result.number ? options.session : 0;
    lock_owner_update_record(owner);
    if (!is_refusal(code))
        owner->in_doubt = code < 0;
    forget_if_idle(locks, file, owner);
    return code;
}

static int unlock(struct locks *locks, const struct caller *caller, struct lock_file *file,
                  struct file_lock range)
{
    int code = file_make_durable(locks->writer, caller, file->writes);
    if (code == 0)
        code = changes_await_settled(locks->session, caller);
    for (uint64_t checked_ms = 0; code == 0 && file->undoing;)
        code = core_wait(locks->core, caller, &file->progress, &checked_ms);
    range.type = LOCK_TYPE_NONE;
    struct op_lock lock = {.ino = file->node->ino, .lock = range};
    const struct lock_owner *owner = lock_owner_find(file, range.owner, range.flock);
    if (owner && owner->held)
        lock_list_set(owner->held, range);
    if (code == 0 && owner)
        code = locks_send(locks, caller, file, NULL, &lock);
    return code == -ESTALE ? 0 : code;
}

/* It is tried until it succeeds. */
typedef int lock_step(struct locks *locks, const struct caller *caller, struct lock_file *file,
                      struct file_lock range);

struct queued_unlock {
    struct lock_file *file;
    struct file_lock range;
    lock_step *step;
};

static void unlock_job(void *context, const struct caller *caller, void *argument)
{
    struct locks *locks = context;
    g_autofree struct queued_unlock *queued = argument;
    struct backoff backoff = {0};
    while (queued->step(locks, caller, queued->file, queued->range) < 0 &&
           !core_is_stopping(locks->core))
        core_pause(locks->core, caller, &backoff, 0);
    queued->file->unlocks_queued--;
    pthread_cond_broadcast(&queued->file->progress);
    lock_file_unref(locks, queued->file);
}

static void do_later(lock_step *step, struct locks *locks, struct lock_file *file,
                     struct file_lock range)
{
    struct queued_unlock queued = {lock_file_ref(file), range, step};
    file->unlocks_queued++;
    jobs_run(locks->core, JOB_UNLOCK, unlock_job, locks, g_memdup2(&queued, sizeof queued));
}

static struct file_lock whole_file(uint64_t owner, bool flock)
{
    return (struct file_lock){.owner = owner, .flock = flock, .last = INT64_MAX};
}

int locks_drop_owner(struct locks *locks, const struct caller *caller, struct lock_handle *handle,
                     uint64_t owner, bool later)
{
    struct lock_file *file = handle->file;
    if (!lock_owner_find(file, owner, false))
        return 0;
    int code = later ? 0 : unlock(locks, caller, file, whole_file(owner, false));
    if (later || code < 0)
        do_later(unlock, locks, file, whole_file(owner, false));
    return code;
}

/* What is left by now are flocks and open-file-description locks. */
void locks_drop_handle(struct locks *locks, struct lock_handle *handle)
{
    for (GSList *link = handle->file->owners; link; link = link->next) {
        struct lock_owner *owner = link->data;
        if (owner->handle != handle)
            continue;
        owner->handle = NULL;
        do_later(unlock, locks, handle->file, whole_file(owner->owner, owner->flock));
    }
}

static int await_unlocks(struct locks *locks, const struct caller *caller, struct lock_file *file)
{
    uint64_t checked_ms = 0;
    int code = 0;
    while (code == 0 && file->unlocks_queued)
        code = core_wait(locks->core, caller, &file->progress, &checked_ms);
    return code;
}

static int take(struct locks *locks, const struct caller *caller, struct lock_request *request)
{
    struct lock_file *file = request->through->file;
    struct op_lock lock = {file->node->ino, request->lock, request->wait || request->lock.flock,
                           .waiter = request->wait ? request->number : 0};
    int code = file_make_durable(locks->writer, caller, file->writes); /* this may be a downgrade */
    if (code == 0)
        code = await_unlocks(locks, caller, file);
    if (code < 0)
        return code;
    struct lock_owner *owner = find_or_add_owner(locks, file, &lock.lock);
    owner->takes++;
    code = locks_send(locks, caller, file, request, &lock);
    if (code == 0)
        code = view_refresh(locks->meta, caller, file->node);
    owner->takes--;
    if (code == 0 && owner->held)
        lock_list_set(owner->held, request->lock);
    if (code < 0 && !is_refusal(code))
        do_later(locks_undo, locks, file, request->lock);
    forget_if_idle(locks, file, owner);
    /* As in Linux, or two holders that both upgrade would wait for ever. */
    if (code == -EAGAIN && request->lock.flock &&
        lock_owner_find(file, request->lock.owner, true)) {
        request->woken = true;
        code = unlock(locks, caller, file, request->lock);
        return code < 0 ? code : -EAGAIN;
    }
    return code;
}

/* As client_lock_test. A lock of another mount keeps its `session`, and one of ours has 0. */
static int find_conflict(struct locks *locks, const struct caller *caller, struct lock_file *file,
                         struct file_lock *lock)
{
    SCOPED_ARENA(arena);
    struct lock_query query = {.ino = file->node->ino, .lock = *lock};
    struct master_call call = {route_lock_test(), &query, lock, &arena, 0};
    int code = await_unlocks(locks, caller, file);
    if (code == 0)
        code = pending_await(locks->meta, caller, file->node->queued_until);
    for (bool again = code == 0; again;) {
        code = delegation_await(locks, caller, file);
        if (code == DELEGATION_USABLE) {
            const struct file_lock wanted = lock_for(0, *lock);
            const struct file_lock *found = lock_list_find_conflict(file->delegation.list, &wanted);
            *lock = found ? *found : (struct file_lock){.type = LOCK_TYPE_NONE};
            return 0;
        }
        query.session = session_id(locks->session);
        if (code == 0)
            code = session_call(locks->session, caller, &call);
        /* Another thread may have got a delegation meanwhile. */
        again = session_notice_end(locks->session, query.session, code) ||
                (code == 0 && lock->delegated);
        if (again)
            *lock = query.lock;
    }
    if (code == 0 && lock->session == query.session)
        lock->session = 0;
    else if (code == 0)
        lock->pid = 0; /* another machine's would mislead */
    return code;
}

/* Takes the lock first and looks for others afterwards. In the other order:
 *   1. Mounts A and B both look, and find no holder.
 *   2. Both take the lock, which is shared.
 * The master shows only one holder. If that is ours it has passed this test, since we take
 * turns. */
static int take_for_one_mount(struct locks *locks, const struct caller *caller,
                              struct lock_request *request)
{
    struct lock_file *file = request->through->file;
    struct file_lock other = request->lock;
    uint64_t checked_ms = 0;
    int code = 0;
    while (code == 0 && file->vetting)
        code = core_wait(locks->core, caller, &file->progress, &checked_ms);
    if (code < 0)
        return code;
    file->vetting = true;
    other.type = LOCK_TYPE_EXCLUSIVE;
    code = take(locks, caller, request);
    bool taken = code == 0;
    if (taken)
        code = find_conflict(locks, caller, file, &other);
    if (code == 0 && other.type != LOCK_TYPE_NONE && other.session) {
        if (!file->node->refused_sharing)
            log_warning("a database on inode %" PRIu64 " is refused: another mount has it open, "
                        "and two mounts cannot share its memory",
                        file->node->ino);
        file->node->refused_sharing = true;
        request->give_up_ms = 0;
        code = -EAGAIN;
    }
    if (taken && code < 0)
        do_later(unlock, locks, file, request->lock); /* the next lock waits for that */
    file->vetting = false;
    pthread_cond_broadcast(&file->progress);
    return code;
}

int locks_take(struct locks *locks, const struct caller *caller, struct lock_request *request)
{
    return (request->one_mount ? take_for_one_mount : take)(locks, caller, request);
}

int locks_release(struct locks *locks, const struct caller *caller,
                  const struct lock_request *request)
{
    struct lock_file *file = request->through->file;
    int code = unlock(locks, caller, file, request->lock);
    if (code < 0)
        do_later(unlock, locks, file, request->lock);
    return code < 0 ? code : write_handle_error(request->through->writes);
}

int locks_test(struct locks *locks, const struct caller *caller, struct lock_handle *handle,
               struct file_lock *lock)
{
    return find_conflict(locks, caller, handle->file, lock);
}
