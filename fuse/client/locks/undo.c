/* Taking back a lock that the master may have granted although the call has failed:
 *   1. A program that has a shared lock asks for an exclusive one, and the master grants that.
 *   2. A signal ends the call before the reply comes, or before the cache has been refreshed.
 *   3. The program goes on with what it takes for a shared lock, and keeps every reader out.
 * As after a failed unlock, what the call was giving up may stay given up. */
#include "fuse/client/core/jobs.h"
#include "fuse/client/locks/internal.h"
#include "fuse/client/locks/lock_list.h"
#include "fuse/client/session/change.h"

struct undo {
    struct lock_file *file;
    struct file_lock failed;
};

/* -EBUSY while the owner's other calls leave open what it holds. */
static int try_undo(struct locks *locks, const struct caller *caller, const struct undo *undo)
{
    struct lock_file *file = undo->file;
    int code = changes_await_settled(locks->session, caller);
    const struct lock_owner *owner = lock_owner_find(file, undo->failed.owner, undo->failed.flock);
    if (code < 0 || !owner || !owner->held)
        return code;
    if (owner->calls || owner->takes || file->undoing)
        return -EBUSY;
    g_autoptr(GArray) steps = lock_list_undo(owner->held, &undo->failed);
    file->undoing = true;
    for (guint i = 0; code == 0 && i < steps->len; i++) {
        struct op_lock step = {.ino = file->node->ino,
                               .lock = g_array_index(steps, struct file_lock, i)};
        code = locks_send(locks, caller, file, NULL, &step);
    }
    file->undoing = false;
    pthread_cond_broadcast(&file->progress);
    /* The file has gone, the locks have gone with a session, or no range can be split. */
    return code == -ESTALE || code == -EAGAIN || code == -ENOLCK ? 0 : code;
}

static void undo_job(void *context, const struct caller *caller, void *argument)
{
    struct locks *locks = context;
    g_autofree struct undo *undo = argument;
    struct backoff backoff = {0};
    while (try_undo(locks, caller, undo) < 0 && !core_is_stopping(locks->core))
        core_pause(locks->core, caller, &backoff, 0);
    undo->file->unlocks_queued--;
    pthread_cond_broadcast(&undo->file->progress);
    lock_file_unref(locks, undo->file);
}

void locks_undo_later(struct locks *locks, struct lock_file *file, struct file_lock failed)
{
    struct undo undo = {lock_file_ref(file), failed};
    file->unlocks_queued++;
    jobs_run(locks->core, JOB_UNLOCK, undo_job, locks, g_memdup2(&undo, sizeof undo));
}
