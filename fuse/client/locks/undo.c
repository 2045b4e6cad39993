/* Taking back a lock that the master may have granted although the call has failed:
 *   1. A program that has a shared lock asks for an exclusive one, and the master grants that.
 *   2. A signal ends the call before the reply comes, or before the cache has been refreshed.
 *   3. The program goes on with what it takes for a shared lock, and keeps every reader out.
 * As after a failed unlock, what the call was giving up may stay given up. */
#include "fuse/client/locks/internal.h"
#include "fuse/client/locks/lock_list.h"
#include "fuse/client/session/change.h"

int locks_undo(struct locks *locks, const struct caller *caller, struct lock_file *file,
               struct file_lock failed)
{
    int code = changes_await_settled(locks->session, caller);
    const struct lock_owner *owner = lock_owner_find(file, failed.owner, failed.flock);
    if (code < 0 || !owner || !owner->held)
        return code;
    if (owner->calls || owner->takes || file->undoing)
        return -EBUSY;
    g_autoptr(GArray) steps = lock_list_undo(owner->held, &failed);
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
