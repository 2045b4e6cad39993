#include "fuse/client/write/file.h"

#include "fuse/client/core/jobs.h"
#include "fuse/client/meta/node.h"
#include "fuse/client/write/internal.h"
#include "fuse/client/write/operation.h"

struct write_file *file_of(const struct writer *writer, const struct node *node)
{
    return node ? g_hash_table_lookup(writer->files, &node->ino) : NULL;
}

struct node *file_node(const struct write_file *file)
{
    return file->node;
}

struct write_file *file_ref(struct write_file *file)
{
    file->references++;
    return file;
}

void file_unref(struct writer *writer, struct write_file *file)
{
    if (--file->references)
        return;
    upload_end_stream(writer, &file->stream);
    pthread_cond_destroy(&file->progress);
    g_hash_table_remove(writer->files, &file->node->ino);
    node_unpin(writer->meta, file->node);
    g_free(file);
}

struct write_handle *write_handle_new(struct writer *writer, struct node *node,
                                      const struct open_mode *mode)
{
    struct write_file *file = file_of(writer, node);
    if (!file) {
        file = g_new0(struct write_file, 1);
        file->node = node_pin(writer->meta, node->ino);
        file->link.data = file;
        file->flags_spell = writer->credits.spell;
        pthread_cond_init(&file->progress, NULL);
        g_hash_table_insert(writer->files, &node->ino, file);
    }
    struct write_handle *handle = g_new(struct write_handle, 1);
    *handle = (struct write_handle){.file = file_ref(file),
                                    .link.data = handle,
                                    .mode = *mode,
                                    .lock_losses = file->lock_losses,
                                    .data_losses = file->data_losses,
                                    .behind_losses = behind_losses_seen(writer),
                                    .earlier_loss = losses_peek(&writer->losses, node->ino)};
    handle->record =
        LEDGER_ADD(writer->core->ledger, RECORD_HANDLE, struct handle_record, node->ino,
                   .earlier_loss = handle->earlier_loss, .writable = mode->writable,
                   .unnamed = node->attr.flags & ATTR_UNNAMED);
    g_queue_push_tail_link(&file->handles, &handle->link);
    return handle;
}

struct handle_record *write_handle_record(const struct write_handle *handle)
{
    return handle->record;
}

void write_handle_update_record(const struct write_handle *handle)
{
    const struct write_file *file = handle->file;
    handle->record->locks_lost = handle->lock_losses != file->lock_losses;
    handle->record->data_error = handle->data_losses != file->data_losses ? file->data_error : 0;
    handle->record->earlier_loss = handle->earlier_loss;
}

void file_update_records(const struct write_file *file)
{
    for (const GList *link = file->handles.head; link; link = link->next)
        write_handle_update_record(link->data);
}

static void drop_unnamed_job(void *writer, const struct caller *caller, void *argument)
{
    SCOPED_ARENA(arena);
    g_autofree struct op_drop_draft *drop = argument;
    operation_run(writer, caller, &(struct op){.drop_draft = drop}, NULL, &arena,
                  &(struct result){0});
}

void write_handle_free(struct writer *writer, struct write_handle *handle)
{
    const struct node *node = handle->file->node;
    ledger_remove(writer->core->ledger, handle->record);
    g_queue_unlink(&handle->file->handles, &handle->link);
    if ((node->attr.flags & ATTR_UNNAMED) && !handle->file->handles.head &&
        !core_is_stopping(writer->core))
        jobs_run(writer->core, JOB_COMMIT, drop_unnamed_job, writer,
                 g_memdup2(&(struct op_drop_draft){node->ino}, sizeof(struct op_drop_draft)));
    file_unref(writer, handle->file);
    g_free(handle);
}

int write_handle_error(const struct write_handle *handle)
{
    if (handle->lock_losses != handle->file->lock_losses)
        return -EIO;
    if (handle->mode.writable && handle->data_losses != handle->file->data_losses)
        return handle->file->data_error;
    return 0;
}

struct write_file *write_handle_file(const struct write_handle *handle)
{
    return handle->file;
}

struct open_mode write_handle_mode(const struct write_handle *handle)
{
    return handle->mode;
}

void file_doubt_locks(struct write_file *file)
{
    file->locks_in_doubt = true;
}

void file_settle_locks(struct writer *writer, struct write_file *file, bool kept)
{
    file->locks_in_doubt = false;
    pthread_cond_broadcast(&file->progress);
    if (!kept) {
        file->lock_losses++;
        file_update_records(file);
        node_distrust(writer->meta, file->node);
        buffers_lose(writer, file, -EIO);
    } else if (commit_claim(file)) {
        jobs_run(writer->core, JOB_COMMIT, commit_job, writer, file);
    }
}

int file_await_locks(struct writer *writer, const struct caller *caller, struct write_file *file)
{
    uint64_t checked_ms = 0;
    int code = 0;
    while (code == 0 && file->locks_in_doubt)
        code = core_wait(writer->core, caller, &file->progress, &checked_ms);
    return code;
}

int file_await_session(struct writer *writer, const struct caller *caller, struct write_file *file)
{
    int code;
    do {
        code = file_await_locks(writer, caller, file);
        if (code == 0)
            code = session_await(writer->session, caller);
    } while (code == 0 && file->locks_in_doubt);
    return code;
}

bool file_has_locks_in_doubt(const struct write_file *file)
{
    return file->locks_in_doubt;
}

void file_discard(struct writer *writer, uint64_t ino)
{
    struct write_file *file = file_of(writer, node_find(writer->meta, ino));
    if (file)
        buffers_lose(writer, file, -EIO);
    losses_report(&writer->losses, ino);
}
