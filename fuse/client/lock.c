#include <inttypes.h>

#include "fuse/client/state.h"

enum {
    RETRY_MS = 2000, /* the master forgets a waiter after a while */
    /* The kernel tells us of the close that ends a flock only after that close has returned. So
     * even a flock that does not wait gives the holder this long. */
    FLOCK_GRACE_MS = 100,
};

struct lock_owner {
    uint64_t owner;
    bool flock;
    uint64_t session;            /* in which a lock was granted; 0 if none is known to be */
    uint64_t requests;           /* ever made */
    uint32_t calls;              /* under way */
    const struct handle *handle; /* the last that it came through */
};

static struct lock_owner *find_owner(const struct file *file, uint64_t owner, bool flock)
{
    for (GSList *link = file->owners; link; link = link->next) {
        struct lock_owner *found = link->data;
        if (found->owner == owner && found->flock == flock)
            return found;
    }
    return NULL;
}

static void remove_owner(struct file *file, struct lock_owner *owner)
{
    file->owners = g_slist_remove(file->owners, owner);
    g_free(owner);
}

static void lose_locks(struct client *client, struct file *file)
{
    bool held = false;
    for (GSList *link = file->owners; link; link = link->next) {
        struct lock_owner *owner = link->data;
        held |= owner->session != 0;
        owner->session = 0;
    }
    if (!held)
        return;
    log_error("the locks on inode %" PRIu64 " are lost; its open descriptors now fail",
              file->node->ino);
    file->lock_losses++;
    node_distrust(client, file->node);
    parcels_lose(client, file, -EIO);
}

void locks_lose_all(struct client *client)
{
    GHashTableIter iterator;
    void *value;
    g_hash_table_iter_init(&iterator, client->nodes.table);
    while (g_hash_table_iter_next(&iterator, NULL, &value))
        if (((struct node *)value)->file)
            lose_locks(client, ((struct node *)value)->file);
}

/* The owner is on record from before the request, in case we never learn its outcome. */
static int send_lock(struct client *client, const struct caller *caller, struct file *file,
                     const struct handle *handle, struct op_lock *lock)
{
    SCOPED_ARENA(arena);
    struct result result;
    struct lock_owner *owner = find_owner(file, lock->lock.owner, lock->lock.flock);
    bool is_new = !owner;
    if (is_new) {
        owner = g_new(struct lock_owner, 1);
        *owner = (struct lock_owner){.owner = lock->lock.owner, .flock = lock->lock.flock};
        file->owners = g_slist_prepend(file->owners, owner);
    }
    if (handle)
        owner->handle = handle;
    owner->requests++;
    owner->calls++;
    struct change_options options = {.guard = lock->lock.type == LOCK_TYPE_NONE ? NULL : handle};
    int code;
    do {
        code = session_await(client, caller);
        options.session = client->session.id;
        if (code == 0)
            code =
                change_run(client, caller, &(struct op){.lock = lock}, &options, &arena, &result);
    } while (code == -E_SESSION_ENDED || (code == 0 && options.session != client->session.id));
    owner->calls--;
    if (code == 0)
        owner->session = result.number ? options.session : 0;
    bool holds_none = code == 0 || (is_new && (code == -EAGAIN || code == -EDEADLK));
    if (holds_none && !owner->session && !owner->calls)
        remove_owner(file, owner);
    return code;
}

static int unlock(struct client *client, const struct caller *caller, struct file *file,
                  struct file_lock range)
{
    int code = parcels_commit(client, caller, file);
    if (code == 0)
        code = changes_await_settled(client, caller);
    range.type = LOCK_TYPE_NONE;
    struct op_lock lock = {.ino = file->node->ino, .lock = range};
    if (code == 0 && find_owner(file, range.owner, range.flock))
        code = send_lock(client, caller, file, NULL, &lock);
    return code == -ESTALE ? 0 : code;
}

struct queued_unlock {
    struct file *file;
    struct file_lock range;
};

static void unlock_job(struct client *client, void *argument)
{
    g_autofree struct queued_unlock *queued = argument;
    struct backoff backoff = {0};
    while (unlock(client, &client->background, queued->file, queued->range) < 0 &&
           !atomic_load(&client->stopping))
        client_pause(client, &backoff, 0, &client->background);
    queued->file->unlocks_queued--;
    pthread_cond_broadcast(&queued->file->progress);
    file_unref(client, queued->file);
}

static void unlock_later(struct client *client, struct file *file, struct file_lock range)
{
    struct queued_unlock queued = {file_ref(file), range};
    file->unlocks_queued++;
    jobs_run(client, JOB_UNLOCK, unlock_job, g_memdup2(&queued, sizeof queued));
}

static struct file_lock whole_file(uint64_t owner, bool flock)
{
    return (struct file_lock){.owner = owner, .flock = flock, .last = INT64_MAX};
}

int locks_drop_owner(struct client *client, const struct caller *caller, struct file *file,
                     uint64_t owner, bool later)
{
    if (!find_owner(file, owner, false))
        return 0;
    int code = later ? 0 : unlock(client, caller, file, whole_file(owner, false));
    if (later || code < 0)
        unlock_later(client, file, whole_file(owner, false));
    return code;
}

/* What is left by now are flocks and open-file-description locks. */
void locks_drop_handle(struct client *client, struct handle *handle)
{
    for (GSList *link = handle->file->owners; link; link = link->next) {
        struct lock_owner *owner = link->data;
        if (owner->handle != handle)
            continue;
        owner->handle = NULL;
        unlock_later(client, handle->file, whole_file(owner->owner, owner->flock));
    }
}

static int await_unlocks(struct client *client, const struct caller *caller, struct file *file)
{
    uint64_t checked_ms = 0;
    int code = 0;
    while (code == 0 && file->unlocks_queued)
        code = caller_wait(caller, &file->progress, &client->mutex, &checked_ms);
    return code;
}

static int take(struct client *client, const struct caller *caller, struct lock_request *request)
{
    struct file *file = request->handle->file;
    struct op_lock lock = {file->node->ino, request->lock, request->wait || request->lock.flock};
    int code = parcels_commit(client, caller, file); /* this may be a downgrade */
    if (code == 0)
        code = await_unlocks(client, caller, file);
    if (code < 0)
        return code;
    bool first = !find_owner(file, lock.lock.owner, lock.lock.flock);
    code = send_lock(client, caller, file, request->handle, &lock);
    /* As in Linux, or two holders that both upgrade would wait for ever. */
    if (code == -EAGAIN && request->lock.flock && find_owner(file, request->lock.owner, true)) {
        request->woken = true;
        code = unlock(client, caller, file, request->lock);
        return code < 0 ? code : -EAGAIN;
    }
    if (code == 0)
        code = view_refresh(client, caller, file->node);
    /* The master may have granted what we report as failed. Unlocking undoes that exactly if the
     * owner has asked for nothing else. */
    const struct lock_owner *owner = find_owner(file, lock.lock.owner, lock.lock.flock);
    if (code < 0 && first && owner && owner->requests == 1)
        unlock_later(client, file, request->lock);
    return code;
}

/* As client_lock_test. A lock of another mount keeps its `session`, and one of ours has 0. */
static int find_conflict(struct client *client, const struct caller *caller, struct file *file,
                         struct file_lock *lock)
{
    SCOPED_ARENA(arena);
    struct lock_query query = {.ino = file->node->ino, .lock = *lock};
    struct master_call call = {route_lock_test(), &query, lock, &arena, 0};
    int code = await_unlocks(client, caller, file);
    if (code == 0)
        code = behind_await(client, caller, file->node->queued_until);
    for (bool again = code == 0; again;) {
        code = session_await(client, caller);
        query.session = client->session.id;
        if (code == 0)
            code = session_call(client, caller, &call);
        again = session_notice_end(client, query.session, code);
    }
    if (code == 0 && lock->session == query.session)
        lock->session = 0;
    else if (code == 0)
        lock->pid = 0; /* another machine's would mislead */
    return code;
}

/* Takes the lock first and looks for others afterwards, so two mounts cannot both miss each other.
 * The master shows only one holder. If that is ours it has passed this test, since we take turns.
 */
static int take_for_one_mount(struct client *client, const struct caller *caller,
                              struct lock_request *request)
{
    struct file *file = request->handle->file;
    struct file_lock other = request->lock;
    uint64_t checked_ms = 0;
    int code = 0;
    while (code == 0 && file->vetting)
        code = caller_wait(caller, &file->progress, &client->mutex, &checked_ms);
    if (code < 0)
        return code;
    file->vetting = true;
    other.type = LOCK_TYPE_EXCLUSIVE;
    code = take(client, caller, request);
    bool taken = code == 0;
    if (taken)
        code = find_conflict(client, caller, file, &other);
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
        unlock_later(client, file, request->lock); /* the next lock waits for that */
    file->vetting = false;
    pthread_cond_broadcast(&file->progress);
    return code;
}

static void finish(struct client *client, struct lock_request *request, int code)
{
    g_queue_unlink(&client->locks.waiters, &request->link);
    pthread_mutex_unlock(&client->mutex);
    request->done(request, code);
    client_enter(client);
}

static void try_request(struct client *client, const struct caller *caller,
                        struct lock_request *request)
{
    int code;
    do {
        request->woken = false;
        if (request->interrupted && request->retry_ms)
            code = -EINTR;
        else
            code = (request->one_mount ? take_for_one_mount : take)(client, caller, request);
    } while (code == -EAGAIN && request->woken && clock_ms() < request->give_up_ms);
    if (code != -EAGAIN || clock_ms() >= request->give_up_ms) {
        finish(client, request, code);
    } else if (request->interrupted && request->wait) {
        finish(client, request, -EINTR);
    } else {
        request->trying = false;
        request->retry_ms = MIN(clock_ms() + RETRY_MS, request->give_up_ms);
        jobs_tick_at(client, request->retry_ms);
    }
}

static bool is_unwanted(void *context)
{
    struct lock_request *request = context;
    return atomic_load(&request->interrupted) || atomic_load(&request->client->stopping);
}

static void retry_job(struct client *client, void *argument)
{
    struct caller caller = {.gone = is_unwanted, .context = argument};
    if (client->settings.soft)
        caller.deadline_ms = clock_ms() + client->settings.timeout_ms;
    try_request(client, &caller, argument);
}

static void wake(struct client *client, struct lock_request *request)
{
    request->woken = true;
    if (!request->trying)
        jobs_run(client, JOB_LOCK, retry_job, request);
    request->trying = true;
}

void locks_wake(struct client *client, uint64_t ino)
{
    for (GList *link = client->locks.waiters.head; link; link = link->next) {
        struct lock_request *request = link->data;
        if (!ino || request->handle->file->node->ino == ino)
            wake(client, request);
    }
}

void locks_tick(struct client *client)
{
    uint64_t now = clock_ms();
    for (GList *link = client->locks.waiters.head; link; link = link->next) {
        struct lock_request *request = link->data;
        if (!request->trying && now >= request->retry_ms)
            wake(client, request);
        else if (!request->trying)
            jobs_tick_at(client, request->retry_ms);
    }
}

void locks_abandon(struct client *client)
{
    while (client->locks.waiters.head)
        finish(client, client->locks.waiters.head->data, -EINTR);
}

static int release(struct client *client, const struct caller *caller,
                   const struct lock_request *request)
{
    struct file *file = request->handle->file;
    int code = unlock(client, caller, file, request->lock);
    if (code < 0)
        unlock_later(client, file, request->lock);
    return code < 0 ? code : handle_error(request->handle);
}

void client_lock(struct client *client, const struct caller *caller, struct lock_request *request)
{
    client_enter(client);
    request->client = client;
    request->link.data = request;
    request->trying = true;
    if (request->wait)
        request->give_up_ms = UINT64_MAX;
    else if (request->lock.flock)
        request->give_up_ms = clock_ms() + FLOCK_GRACE_MS;
    /* On the list from the start: the event may overtake the refusal. */
    g_queue_push_tail_link(&client->locks.waiters, &request->link);
    if (request->lock.type == LOCK_TYPE_NONE)
        finish(client, request, release(client, caller, request));
    else
        try_request(client, caller, request);
    client_leave(client, 0);
}

void client_lock_interrupt(struct client *client, struct lock_request *request)
{
    client_enter(client);
    atomic_store(&request->interrupted, true);
    if (request->retry_ms && !request->trying)
        wake(client, request);
    client_leave(client, 0);
}

int client_lock_test(struct client *client, const struct caller *caller, struct handle *handle,
                     struct file_lock *lock)
{
    client_enter(client);
    return client_leave(client, find_conflict(client, caller, handle->file, lock));
}
