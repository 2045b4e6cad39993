/* `write`: the checks and side effects around buffering the bytes. */
#include "common/wire/attr_rules.h"
#include "fuse/client/state.h"

/* The kernel clears these itself before a write through its pages, but not before any other. */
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
    int code =
        change_run(client, caller, &op, &(struct change_options){.guard = handle}, &arena, &result);
    shown_drop_attr(client, node->ino);
    return code;
}

static int buffer(struct client *client, const struct caller *caller, struct handle *handle,
                  struct write_request rest)
{
    handle->wrote = true;
    while (rest.length) {
        size_t taken;
        int code = parcels_add(client, caller, handle, &rest, &taken);
        if (code < 0)
            return code;
        rest.offset += taken;
        rest.data = (const char *)rest.data + taken;
        rest.length -= taken;
    }
    return 0;
}

static int write_locked(struct client *client, const struct caller *caller, struct handle *handle,
                        const struct write_request *request)
{
    struct node *node = handle->file->node;
    int code = handle_error(handle);
    if (code == 0)
        code = upload_check_space(client);
    if (code == 0 && request->unprivileged && !request->from_pages)
        code = drop_privileges(client, caller, handle);
    /* Where positional bytes leave the end of the file depends on where the appends land. */
    if (code == 0 && !request->append && parcels_have_appends(node))
        code = parcels_commit(client, caller, handle->file);
    if (code < 0)
        return code;

    if (request->from_pages)
        pages_expect(client, node);
    /* Before Linux 6.6, a page that is dirty in a mapping would go out after us, over our bytes. */
    if (!request->from_pages && !request->append)
        pages_bypassed(client, node, request->offset, request->length);
    /* A later drop could cross with the attributes that tell where the appends have landed. */
    if (request->append && shown_has_attr(shown_find(client, node->ino)))
        shown_drop_attr(client, node->ino);
    code = buffer(client, caller, handle, *request);
    if (request->from_pages)
        pages_watch(client, node);
    else if (request->append)
        pages_bypassed(client, node, MIN(request->offset, node->attr.size), 0);
    else
        pages_bypassed(client, node, request->offset, request->length);

    if (code == 0 && request->sync)
        code = parcels_commit(client, caller, handle->file);
    if (code == 0 && request->sync)
        code = behind_sync(client, caller, &handle->behind_losses, node->ino);
    if (code == 0)
        code = handle_error(handle);
    if (code == 0 && request->from_pages)
        growth_note(client, node, request->offset + request->length);
    else if (code == 0)
        growth_after_write(client, node, request->offset + request->length);
    return code;
}

int client_write(struct client *client, const struct caller *caller, struct handle *handle,
                 const struct write_request *request)
{
    if (request->offset > FILE_SIZE_MAX || request->length > FILE_SIZE_MAX - request->offset)
        return -EFBIG;
    client_enter(client);
    return client_leave(client, write_locked(client, caller, handle, request));
}
