/* `write`: the checks and side effects around buffering the bytes. */
#include "common/wire/attr_rules.h"
#include "fuse/client/meta/node.h"
#include "fuse/client/meta/view.h"
#include "fuse/client/write/intake.h"
#include "fuse/client/write/internal.h"
#include "fuse/client/write/operation.h"
#include "fuse/client/write/overlay.h"

static int drop_privileges(struct writer *writer, const struct caller *caller,
                           struct write_handle *handle, bool outsider)
{
    struct node *node = handle->file->node;
    struct op_setattr setattr = {
        .ino = node->ino, .drop_privileges = true, .drop_setgid = outsider};
    struct attr after = node->attr;
    attr_apply_setattr(&after, &setattr, after.ctime);
    if (after.mode == node->attr.mode)
        return 0;
    SCOPED_ARENA(arena);
    struct result result;
    struct op op = {.setattr = &setattr};
    return operation_run(writer, caller, &op, &(struct operation_options){.guard = handle}, &arena,
                         &result);
}

static int try_write(struct writer *writer, const struct caller *caller,
                     struct write_handle *handle, const struct write_request *request)
{
    struct node *node = handle->file->node;
    int code = file_await_locks(writer, caller, handle->file);
    if (code == 0)
        code = write_handle_error(handle);
    if (code == 0 && request->unprivileged && !request->mode_checked)
        code = drop_privileges(writer, caller, handle, request->outsider);
    /* Where positional bytes leave the end of the file depends on where the appends land. */
    if (code == 0 && !request->append)
        code = file_place_appends(writer, caller, node);
    if (code == 0)
        code = intake_write(writer, caller, handle, request);
    if (code == 0 && request->sync)
        code = write_handle_sync(writer, caller, handle);
    return code < 0 ? code : write_handle_error(handle);
}

int write_handle_write(struct writer *writer, const struct caller *caller,
                       struct write_handle *handle, const struct write_request *request)
{
    if (memo_take(writer->session, NULL, NULL))
        return 0;
    /* Nothing is known yet of a file that a predecessor has opened. */
    struct node *node = handle->file->node;
    int code = node->attr.mode ? 0 : view_refresh(writer->meta, caller, node);
    if (code == -ESTALE)
        code = -EIO;
    if (code == 0)
        code = try_write(writer, caller, handle, request);
    /* The kernel's own record of the error goes when it evicts the inode. */
    if (code < 0 && request->written_back) {
        losses_note(&writer->losses, node->ino, code);
        node_distrust(writer->meta, node);
    }
    return code;
}
