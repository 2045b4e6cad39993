#include "fuse/client/write/intake.h"

#include "fuse/client/core/core.h"
#include "fuse/client/meta/node.h"
#include "fuse/client/meta/view.h"
#include "fuse/client/write/internal.h"
#include "fuse/client/write/overlay.h"
#include "fuse/client/write/protection.h"

/* Nothing that is paid for may queue behind a buffer that is not:
 *   1. The unpaid buffer is committed, and the master recalls our credit to judge it.
 *   2. The credit goes back only once the paid bytes are committed.
 *   3. Those wait for the commit of step 1, and are lost if that is refused. */
static int await_turn(struct writer *writer, const struct caller *caller, struct write_file *file)
{
    uint64_t checked_ms = 0;
    int code = 0;
    while (code == 0 &&
           (file->taking ||
            (file->buffers.tail && ((struct write_buffer *)file->buffers.tail->data)->over_quota)))
        code = core_wait(writer->core, caller, &file->progress, &checked_ms);
    return code;
}

static int pay(struct writer *writer, const struct caller *caller, struct write_file *file,
               struct intake *intake)
{
    struct write_request *request = &intake->rest;
    struct node *node = file->node;
    if (upload_is_starved(writer))
        return -ENOSPC;
    bool inside = !request->append && request->offset + request->length <= node->attr.size;
    uint64_t offset = request->append ? file_size(writer, node) : request->offset;
    int code = credit_pay(writer, caller, node, offset, request->length, inside, &intake->payment);
    if (code != CREDIT_OVER_QUOTA)
        return code;
    code = file_commit(writer, caller, file);
    if (code == 0 && request->append) /* another mount may have preallocated */
        code = view_refresh(writer->meta, caller, node);
    bool past_end = request->append || (!inside && node_is_current(writer->meta, node) &&
                                        request->offset >= node->attr.size);
    if (code == 0 && past_end && node->attr.preallocated < request->length)
        code = -EDQUOT;
    intake->over_quota = request->sync = true;
    return code;
}

static int take_in(struct writer *writer, const struct caller *caller, struct write_handle *handle,
                   struct intake *intake)
{
    struct write_file *file = handle->file;
    file->taking = true;
    int code = pay(writer, caller, file, intake);
    if (code == 0)
        code = protection_admit_write(writer, caller, file, intake->rest.append);
    if (intake->rest.sync)
        file->awaited = g_slist_prepend(file->awaited, intake);
    handle->wrote |= code == 0;
    while (code == 0 && intake->rest.length)
        code = buffers_add(writer, caller, handle, intake);
    if (intake->rest.sync || credit_is_recalled(writer, &intake->payment))
        buffers_close(writer, file);
    credit_refund(writer, &intake->payment);
    file->taking = false;
    pthread_cond_broadcast(&file->progress);
    return code;
}

int intake_write(struct writer *writer, const struct caller *caller, struct write_handle *handle,
                 const struct write_request *request)
{
    struct write_file *file = handle->file;
    struct intake intake = {.rest = *request};
    int code = request->sync ? file_await_tail(writer, caller, file) : 0;
    if (code == 0)
        code = await_turn(writer, caller, file);
    if (code == 0)
        code = take_in(writer, caller, handle, &intake);
    if (code == 0 && intake.rest.sync)
        code = file_make_durable(writer, caller, file);
    file->awaited = g_slist_remove(file->awaited, &intake);
    return code < 0 ? code : intake.failure;
}
