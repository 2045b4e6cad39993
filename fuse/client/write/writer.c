#include "fuse/client/write/writer.h"

#include "fuse/client/session/session.h"
#include "fuse/client/write/internal.h"

struct writer *writer_new(struct core *core, struct session *session, struct chunks *chunks,
                          struct meta *meta)
{
    struct writer *writer = g_new(struct writer, 1);
    *writer = (struct writer){.core = core,
                              .session = session,
                              .chunks = chunks,
                              .meta = meta,
                              .files = g_hash_table_new(g_int64_hash, g_int64_equal)};
    credit_init(writer);
    losses_init(&writer->losses, core->ledger);
    buffers_init(writer);
    behind_init(writer);
    atimes_init(writer);
    tails_init(writer);
    return writer;
}

void writer_free(struct writer *writer)
{
    atimes_free(writer);
    behind_free(writer);
    uploads_free(writer);
    losses_free(&writer->losses);
    credit_free(writer);
    g_hash_table_destroy(writer->files);
    g_free(writer);
}

void writer_tick(struct writer *writer)
{
    buffers_tick(writer);
    behind_tick(writer);
    uploads_tick(writer);
    atimes_tick(writer);
    tails_tick(writer);
}

/* A program would go on writing behind a hole, and never learn of it:
 *   1. Its first MiB is committed, and then the master's disk is lost.
 *   2. The store is recovered without that commit.
 *   3. The second MiB is committed in the new session, and fsync succeeds.
 * After a truncation that is lost, its bytes would likewise be mixed with the file's former ones.
 * What was left to the master to replay may have gone with such a store too.
 */
static void report_undone_commits(struct writer *writer)
{
    uint64_t lost_from = session_lost_from(writer->session);
    losses_note_undone(&writer->losses, lost_from);
    g_autoptr(GPtrArray) undone = g_ptr_array_new();
    GHashTableIter iter;
    g_hash_table_iter_init(&iter, writer->files);
    for (void *file; g_hash_table_iter_next(&iter, NULL, &file);)
        if (((struct write_file *)file)->committed_seq >= lost_from ||
            (lost_from != UINT64_MAX && file_awaits_replay(file)))
            g_ptr_array_add(undone, file_ref(file));
    for (guint i = 0; i < undone->len; i++) {
        buffers_note_loss(writer, undone->pdata[i], -EIO);
        buffers_lose(writer, undone->pdata[i], -EIO);
        file_unref(writer, undone->pdata[i]);
    }
}

void writer_open_session(struct writer *writer, const struct session_reply *reply)
{
    uploads_open_session(writer, reply->chunk_capacity);
    credit_open_session(writer, reply->credit);
    report_undone_commits(writer);
}

void writer_end_session(struct writer *writer)
{
    tails_end_session(writer);
    credit_end_session(writer);
    uploads_break_all(writer);
    behind_hurry(writer);
}

void writer_abandon(struct writer *writer)
{
    behind_abandon(writer, -EIO);
    while (writer->buffers.files.head) {
        struct write_file *file = file_ref(writer->buffers.files.head->data);
        buffers_lose(writer, file, -EIO);
        while (file->buffers.head)
            buffer_finish(writer, file->buffers.head->data, false);
        file_unref(writer, file);
    }
}

int writer_require_new_master(struct writer *writer, const struct caller *caller, int otherwise)
{
    int code = credit_await_terms(writer, caller);
    return code < 0 || writer->credits.used ? code : otherwise;
}

void writer_count(const struct writer *writer, struct client_counters *counters)
{
    counters->buffered_bytes = writer->buffers.bytes;
    counters->losses = writer->buffers.losses + writer->behind.losses;
}

struct backlog writer_backlog(const struct writer *writer)
{
    struct backlog backlog = {.changes = writer->behind.items.length,
                              .losses = writer->behind.losses - writer->behind.losses_reported};
    backlog.losses += buffers_count_unreported(writer);
    for (const GList *file = writer->buffers.files.head; file; file = file->next) {
        for (const GList *at = ((struct write_file *)file->data)->buffers.head; at; at = at->next) {
            const struct write_buffer *buffer = at->data;
            if (buffer_is_durable(buffer))
                continue;
            backlog.changes += !buffer->behind;
            backlog.bytes += buffer->length;
        }
    }
    return backlog;
}
