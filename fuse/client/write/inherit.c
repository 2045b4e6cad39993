#include "fuse/client/write/inherit.h"

#include "fuse/client/session/inherit.h"
#include "fuse/client/write/internal.h"

void writer_inherit(struct writer *writer)
{
    struct loss_record *record;
    for (uint32_t at = 0; (record = ledger_next(writer->core->ledger, RECORD_LOSS, &at));) {
        if (record->ino) {
            losses_inherit(&writer->losses, record);
            writer->buffers.losses = 1;
        } else {
            writer->behind.unreported = record;
            writer->behind.losses = 1;
            writer->behind.error = record->error;
        }
    }
}

void write_handle_inherit(struct writer *writer, struct write_handle *handle,
                          struct handle_record *record)
{
    struct write_file *file = handle->file;
    ledger_remove(writer->core->ledger, handle->record);
    handle->record = record;
    handle->earlier_loss = record->earlier_loss;
    handle->lock_losses -= record->locks_lost;
    handle->data_losses -= record->data_error != 0;
    if (record->data_error)
        file->data_error = record->data_error;
    /* Until the master says otherwise. A link or the last close may come before any view. */
    if (record->unnamed)
        file->node->attr.flags |= ATTR_UNNAMED;
    if (record->writable)
        file->committed_seq = session_last_seq(writer->session);
}

void writer_lose_inherited(struct writer *writer, const struct unstored_record *record)
{
    if (!record->acknowledged)
        return;
    if (record->queued && !writer->behind.unreported) {
        log_error("changes that were applied ahead of the master are lost with their daemon");
        behind_note_loss(writer, -EIO);
    }
    for (size_t i = 0; i < UNSTORED_INODES; i++) {
        if (!record->inodes[i])
            continue;
        struct write_file *file = file_of(writer, node_find(writer->meta, record->inodes[i]));
        if (file && record->has_bytes) {
            buffers_note_loss(writer, file, -EIO);
        } else {
            losses_note(&writer->losses, record->inodes[i], -EIO);
            writer->buffers.losses += !record->queued;
        }
    }
}
