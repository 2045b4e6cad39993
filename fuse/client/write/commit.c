#include "fuse/client/write/commit.h"

#include "fuse/client/chunks/copies.h"
#include "fuse/client/core/jobs.h"
#include "fuse/client/meta/pending.h"
#include "fuse/client/meta/view.h"
#include "fuse/client/write/internal.h"

enum {
    MOST_IN_PLACE = 32
};

static bool is_ready(const GList *link)
{
    const struct write_buffer *buffer = link ? link->data : NULL;
    return buffer && buffer->state == BUFFER_STORED && !buffer->behind && !buffer->noted &&
           !buffer->file->locks_in_doubt;
}

struct write_file *commit_claim(struct write_file *file)
{
    if (file->committing || !is_ready(file->buffers.head))
        return NULL;
    file->committing = true;
    return file_ref(file);
}

static void gather(struct write_file *file, GPtrArray *buffers, struct op_commit *commit,
                   struct arena *arena)
{
    const struct write_buffer *first = file->buffers.head->data;
    for (GList *link = file->buffers.head; is_ready(link); link = link->next) {
        struct write_buffer *buffer = link->data;
        if (buffer->append != first->append || buffer->after != first->after ||
            buffer->chunk->session != first->chunk->session ||
            (buffer != first && (first->former.session || buffer->former.session)) ||
            commit->extents_count + buffer->runs.count > COMMIT_EXTENTS_MAX)
            break;
        buffer_describe(buffer, commit, arena);
        g_ptr_array_add(buffers, buffer_ref(buffer));
    }
}

struct timespec commit_time(const struct write_file *file, const struct op_commit *commit)
{
    struct timespec ctime = file->node->attr.ctime;
    return clock_compare(commit->mtime, ctime) > 0 ? commit->mtime : ctime;
}

static void commit_once(struct writer *writer, const struct caller *caller, struct write_file *file)
{
    SCOPED_ARENA(arena);
    g_autoptr(GPtrArray) buffers = g_ptr_array_new();
    struct op_commit commit = {0};
    gather(file, buffers, &commit, &arena);
    const struct write_buffer *first = buffers->pdata[0];
    struct noted_place former = first->former;
    commit.noted = former.session ? &former : NULL;
    struct piggyback piggyback = file->piggyback;
    const struct write_buffer *last = buffers->pdata[buffers->len - 1];
    bool with_setattr = piggyback.serial && !piggyback.done && last->serial >= piggyback.serial;
    struct op ops[] = {{.commit = &commit, .time = commit_time(file, &commit)},
                       {.setattr = &piggyback.setattr, .time = clock_wall()}};
    struct change change = {
        .ops = ops, .ops_count = with_setattr ? 2 : 1, .session = first->chunk->session};
    struct ticket ticket;
    for (guint i = 0; i < buffers->len; i++)
        ((struct write_buffer *)buffers->pdata[i])->record->sent =
            memo_next_id(writer->session, change.session, 0);
    int code = operation_send(writer, caller, &change, &ticket, &arena);
    bool setattr_applied = code == 0 && with_setattr && change.reply.results[1].error == 0;
    bool busy = code == 0 && change.reply.results[0].error == -E_BUSY;
    if (code == 0)
        code = change.reply.results[0].error;
    if (code == 0) {
        view_take_result(writer->meta, &change, &ticket, 0);
        copies_learn_extents(writer->chunks, &commit);
    }
    if (setattr_applied)
        view_take_result(writer->meta, &change, &ticket, 1);
    /* If the bytes have to be sent again, so has the setattr. */
    if (setattr_applied && code == 0 && file->piggyback.serial == piggyback.serial)
        file->piggyback.done = true;
    bool refused = code == -E_SEALED || code == -E_SESSION_ENDED;
    if (code < 0 && !refused && !busy && code != -EALREADY && !first->finished)
        buffers_lose(writer, file, code);
    for (guint i = 0; i < buffers->len; i++) {
        if (refused)
            upload_again(writer, buffers->pdata[i]);
        else if (code == -EALREADY)
            tails_note_replayed(writer, buffers->pdata[i]);
        else if (!busy)
            buffer_finish(writer, buffers->pdata[i], true);
        buffer_unref(writer, buffers->pdata[i]);
    }
}

static void commit_all(void *context, const struct caller *caller, void *claimed)
{
    struct writer *writer = context;
    struct write_file *file = claimed;
    while (is_ready(file->buffers.head)) {
        checkpoint_await(writer, caller);
        if (!is_ready(file->buffers.head))
            break;
        uint64_t after = ((struct write_buffer *)file->buffers.head->data)->after;
        if (after <= pending_done(writer->meta))
            commit_once(writer, caller, file);
        else if (pending_await(writer->meta, caller, after) < 0)
            buffers_lose(writer, file, -EIO);
    }
    file->committing = false;
    file_unref(writer, file);
}

/* This may be a thread that uploads, and commits must never hold all of those:
 *   1. Each such thread goes on to a commit, which waits for the write-behind queue.
 *   2. The queue waits for an upload, which finds no thread. */
void commit_job(void *context, const struct caller *caller, void *claimed)
{
    struct writer *writer = context;
    if (writer->buffers.commits_in_place == MOST_IN_PLACE) {
        jobs_run(writer->core, JOB_COMMIT, commit_all, writer, claimed);
        return;
    }
    writer->buffers.commits_in_place++;
    commit_all(writer, caller, claimed);
    writer->buffers.commits_in_place--;
}

int file_commit_with_setattr(struct writer *writer, const struct caller *caller,
                             struct write_file *file, const struct op_setattr *setattr, bool *done)
{
    const struct write_buffer *last = g_queue_peek_tail(&file->buffers);
    *done = false;
    /* A new buffer has a serial that no earlier piggybacked setattr had, and no commit is under way
     * for it. */
    if (!last || last->state != BUFFER_FILLING || file->piggyback.serial ||
        pending_done(writer->meta) < pending_last(writer->meta))
        return file_commit(writer, caller, file);
    file_ref(file)->piggyback = (struct piggyback){.serial = last->serial, .setattr = *setattr};
    int code = file_commit(writer, caller, file);
    *done = file->piggyback.done;
    file->piggyback.serial = 0;
    file_unref(writer, file);
    return code;
}
