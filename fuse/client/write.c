/* `write`: the checks and side effects around buffering the bytes. */
#include "common/wire/attr_rules.h"
#include "fuse/client/intake.h"
#include "fuse/client/state.h"

static int drop_privileges(struct client *client, const struct caller *caller,
                           struct handle *handle)
{
    struct node *node = handle->file->node;
    struct attr after = node->attr;
    attr_drop_privileges(&after);
    if (after.mode == node->attr.mode)
        return 0;
    SCOPED_ARENA(arena);
    struct result result;
    struct op op = {.setattr = &(struct op_setattr){.ino = node->ino, .drop_privileges = true}};
    return change_run(client, caller, &op, &(struct change_options){.guard = handle}, &arena,
                      &result);
}

static int write_locked(struct client *client, const struct caller *caller, struct handle *handle,
                        const struct write_request *request)
{
    struct node *node = handle->file->node;
    int code = handle_error(handle);
    if (code == 0 && request->unprivileged && !request->mode_checked)
        code = drop_privileges(client, caller, handle);
    /* Where positional bytes leave the end of the file depends on where the appends land. */
    if (code == 0 && !request->append && parcels_have_appends(node))
        code = parcels_commit(client, caller, handle->file);
    if (code == 0)
        code = intake_write(client, caller, handle, request);
    if (code == 0 && request->sync)
        code = handle_sync(client, caller, handle);
    return code < 0 ? code : handle_error(handle);
}

int client_write(struct client *client, const struct caller *caller, struct handle *handle,
                 const struct write_request *request)
{
    if (request->offset > FILE_SIZE_MAX || request->length > FILE_SIZE_MAX - request->offset)
        return -EFBIG;
    client_enter(client);
    int code = write_locked(client, caller, handle, request);
    /* The kernel's own record of the error goes when it evicts the inode. */
    if (code < 0 && request->written_back) {
        losses_note(&client->losses, handle->file->node->ino, code);
        node_distrust(client, handle->file->node);
    }
    return client_leave(client, code);
}
