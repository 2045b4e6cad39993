/* Waiting for what was written, and reporting what was lost. */
#include "fuse/client/meta/lookup.h"
#include "fuse/client/meta/node.h"
#include "fuse/client/meta/pending.h"
#include "fuse/client/session/session.h"
#include "fuse/client/write/internal.h"
#include "fuse/client/write/operation.h"

int write_handle_flush(struct writer *writer, const struct caller *caller,
                       struct write_handle *handle)
{
    if (!handle->wrote || buffers_leave_behind(writer, handle->file))
        return 0;
    return file_make_durable(writer, caller, handle->file);
}

int write_handle_sync(struct writer *writer, const struct caller *caller,
                      struct write_handle *handle)
{
    struct write_file *file = handle->file;
    int code = file_make_durable(writer, caller, file);
    if (code == 0)
        code = pending_drain(writer->meta, caller);
    if (code < 0)
        return code;
    code = behind_sync(writer, caller, &handle->behind_losses, file->node->ino);
    if (code == 0)
        code = handle->earlier_loss ? handle->earlier_loss : write_handle_error(handle);
    handle->earlier_loss = 0;
    /* A reader is not spoilt by a loss, but is told of it once. */
    if (!handle->mode.writable && handle->data_losses != file->data_losses) {
        handle->data_losses = file->data_losses;
        code = code < 0 ? code : file->data_error;
    }
    write_handle_update_record(handle);
    return code;
}

static bool has_spoilt_writer(const struct write_file *file)
{
    for (GList *link = file->handles.head; link; link = link->next) {
        const struct write_handle *handle = link->data;
        if (handle->mode.writable && handle->data_losses != file->data_losses)
            return true;
    }
    return false;
}

/* What a file that is to be renamed has lost. */
struct damage {
    uint64_t ino;
    int spoilt;     /* the error of a descriptor that is still open */
    int unreported; /* by any fsync or rename */
};

/* Programs that replace a file often rename the new one before they close it. Its bytes go first,
 * so that the name never leads to an empty file, on another mount or after a crash. */
static int commit_before_rename(struct writer *writer, const struct caller *caller,
                                const struct op_rename *rename, struct damage *damage)
{
    if (!writer->buffers.files.head && !writer->buffers.losses && !writer->behind.items.head &&
        !writer->behind.losses && g_hash_table_size(writer->losses.undone) == 0)
        return 0;
    int code = lookup_name(writer->meta, caller, rename->parent, rename->name, &damage->ino);
    struct write_file *file = file_of(writer, node_find(writer->meta, damage->ino));
    if (code == 0 && file) {
        file_ref(file);
        code = file_commit(writer, caller, file);
        damage->spoilt = has_spoilt_writer(file) ? file->data_error : 0;
        file_unref(writer, file);
    }
    /* Bytes that were left behind may have outlived their descriptor. */
    if (code == 0)
        code = pending_drain(writer->meta, caller);
    damage->unreported = losses_peek_for_rename(&writer->losses, damage->ino);
    return code;
}

static int report_damage(struct writer *writer, const struct damage *damage)
{
    losses_report_to_rename(&writer->losses, damage->ino);
    return damage->spoilt ? damage->spoilt : damage->unreported;
}

static int rename_in_session(struct writer *writer, const struct caller *caller,
                             const struct op_rename *rename, struct arena *arena,
                             struct result *result)
{
    const struct operation_options options = {.session = session_id(writer->session)};
    struct damage damage = {0};
    int code = rename->whiteout ? writer_require_new_master(writer, caller, -EINVAL) : 0;
    if (code == 0)
        code = commit_before_rename(writer, caller, rename, &damage);
    if (code < 0)
        return code;
    bool damaged = damage.spoilt || damage.unreported;
    /* With write-behind, `close` has told the program nothing. */
    if ((damage.unreported && writer->core->settings.writebehind) || (damaged && rename->exchange))
        return report_damage(writer, &damage);
    /* Only the master can tell whether the new name is free, since another mount may take it. */
    struct op_rename guarded = *rename;
    guarded.no_replace |= damaged;
    code = operation_run(writer, caller, &(struct op){.rename = &guarded}, &options, arena, result);
    return code == -EEXIST && damaged ? report_damage(writer, &damage) : code;
}

/* The next session may show the file to have lost its bytes, so it is looked at again. */
int writer_rename(struct writer *writer, const struct caller *caller,
                  const struct op_rename *rename, struct arena *arena, struct result *result)
{
    int code;
    uint64_t session;
    do {
        code = session_await(writer->session, caller);
        session = session_id(writer->session);
        if (code == 0)
            code = rename_in_session(writer, caller, rename, arena, result);
    } while (code == -E_SESSION_ENDED && session != session_id(writer->session));
    return code;
}

int writer_sync_directory(struct writer *writer, const struct caller *caller, uint64_t ino,
                          bool whole_mount)
{
    uint64_t seen = behind_losses_seen(writer), losses = writer->buffers.losses;
    int code = whole_mount ? writer_commit_all(writer, caller) : 0;
    if (code == 0)
        code =
            behind_sync(writer, caller, whole_mount ? &writer->behind.losses_synced : &seen, ino);
    if (code == 0 && whole_mount &&
        (writer->buffers.losses != losses || buffers_count_unreported(writer) > 0))
        code = -EIO;
    if (whole_mount && code < 0 && code == loss_error(code))
        writer->buffers.losses_synced = writer->buffers.losses;
    return code;
}

int writer_sync_last(struct writer *writer, const struct caller *caller)
{
    uint64_t losses = writer->buffers.losses;
    int code = writer_commit_all(writer, caller);
    if (code == 0)
        code = behind_sync(writer, caller, &writer->behind.losses_reported, 0);
    return code == 0 && writer->buffers.losses != losses ? -EIO : code;
}
