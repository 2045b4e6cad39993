/* Asking for the locks of a session that is over. Only the master can tell whether anybody has made
 * use of their absence. Until it has, nothing is read from the file or committed to it. */
#include <inttypes.h>

#include "fuse/client/core/jobs.h"
#include "fuse/client/locks/internal.h"
#include "fuse/client/meta/node.h"
#include "fuse/client/session/change.h"

/* A session in which some owner is known to have had a lock, or 0. With `idle`, only an owner that
 * cannot have released it since. */
static uint64_t find_holding_session(const struct lock_file *file, bool idle)
{
    for (const GSList *link = file->owners; link; link = link->next) {
        const struct lock_owner *owner = link->data;
        if (owner->session && !(idle && owner->calls))
            return owner->session;
    }
    return 0;
}

/* Returns the session that has the locks now, or 0 and why not. */
static uint64_t reclaim(struct locks *locks, const struct caller *caller, struct lock_file *file,
                        struct arena *arena, const char **why)
{
    struct op_reclaim_locks op = {.ino = file->node->ino};
    struct change change = {
        .ops = &(struct op){.reclaim_locks = &op}, .ops_count = 1, .session = file->lapsed};
    int code;
    /* A session that has ended under the request may have got them, and lapsed with them. */
    do {
        *ARENA_PUSH(arena, op.sessions) = change.session;
        code = session_await(locks->session, caller);
        change.session = session_id(locks->session);
        if (code == 0)
            code = change_send(locks->session, caller, &change, arena);
    } while (change.session && change.session != session_id(locks->session));
    const struct result *result = change.reply.results;
    if (code != 0)
        *why = error_name(code);
    else if (result->error < 0)
        *why = result->message;
    else if (result->number == 0 && find_holding_session(file, true))
        *why = "the master knows of none";
    else
        return change.session;
    return 0;
}

static void reclaim_job(void *context, const struct caller *caller, void *argument)
{
    struct locks *locks = context;
    struct lock_file *file = argument;
    SCOPED_ARENA(arena);
    const char *why = NULL;
    uint64_t session = reclaim(locks, caller, file, &arena, &why);
    for (GSList *link = file->owners; link; link = link->next) {
        struct lock_owner *owner = link->data;
        owner->session = owner->session ? session : 0;
        if (!session && owner->held)
            g_array_set_size(owner->held, 0);
    }
    if (session)
        log_info("the locks on inode %" PRIu64 " are back", file->node->ino);
    else
        log_error("the locks on inode %" PRIu64 " are lost, and its open descriptors now fail: %s",
                  file->node->ino, why);
    if (!session)
        delegation_lose(locks, file);
    file->lapsed = 0;
    file_settle_locks(locks->writer, file->writes, session != 0);
    for (GSList *link = file->owners; link; link = link->next)
        lock_owner_update_record(link->data);
    lock_file_unref(locks, file);
}

void locks_end_session(struct locks *locks)
{
    GHashTableIter iterator;
    void *value;
    g_hash_table_iter_init(&iterator, locks->files);
    while (g_hash_table_iter_next(&iterator, NULL, &value)) {
        struct lock_file *file = value;
        delegation_end(locks, file);
        if (file->lapsed || !(file->lapsed = find_holding_session(file, false)))
            continue;
        file_doubt_locks(file->writes);
        jobs_run(locks->core, JOB_RECLAIM, reclaim_job, locks, lock_file_ref(file));
    }
}
