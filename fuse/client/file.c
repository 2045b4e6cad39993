/* The calls for open files. */
#include "fuse/client/write/file.h"
#include "common/wire/inode_numbers.h"
#include "fuse/client/core/core.h"
#include "fuse/client/internal.h"
#include "fuse/client/meta/node.h"
#include "fuse/client/meta/view.h"
#include "fuse/client/session/session.h"
#include "fuse/client/write/operation.h"
#include "fuse/client/write/protection.h"
#include "fuse/client/write/writer.h"

enum {
    RESERVATION_WAIT_MS = 20000,
    RESERVATION_PAUSE_MS = 50
};

struct handle *handle_open(struct client *client, struct node *node, const struct open_mode *mode)
{
    struct handle *handle = g_new(struct handle, 1);
    *handle = (struct handle){
        .link.data = handle, .node = node, .writes = write_handle_new(client->writer, node, mode)};
    handle->reads = reader_open(client->reader, handle->writes);
    handle->locks = locks_open(client->locks, handle->writes);
    g_queue_push_tail_link(&client->handles, &handle->link);
    return handle;
}

void handle_close(struct client *client, struct handle *handle)
{
    g_queue_unlink(&client->handles, &handle->link);
    locks_close(client->locks, handle->locks);
    reader_close(client->reader, handle->reads);
    write_handle_free(client->writer, handle->writes);
    g_free(handle);
}

static int await_reservation(struct client *client, const struct caller *caller, struct node *node)
{
    uint64_t give_up_ms = clock_ms() + RESERVATION_WAIT_MS;
    int code = view_refresh(client->meta, caller, node);
    while (code == 0 && node->attr.reserved_by &&
           node->attr.reserved_by != session_id(client->session)) {
        if (clock_ms() >= give_up_ms)
            return -EBUSY;
        /* The end of the reservation recalls our lease, so until then this asks nobody. */
        code = core_pause(client->core, caller, &(struct backoff){0}, RESERVATION_PAUSE_MS);
        if (code == 0)
            code = view_refresh(client->meta, caller, node);
    }
    return code;
}

/* No lease covers the flag, so the mirror may have been promoted since it was shown. */
static int refuse_mirrored(struct client *client, const struct caller *caller, struct node *node)
{
    SCOPED_ARENA(arena);
    struct view view;
    struct master_call call = {.route = route_getattr(),
                               .request = &(struct view_request){.ino = node->ino},
                               .reply = &view,
                               .arena = &arena};
    int code = session_call(client->session, caller, &call);
    if (code == 0 && view.inodes_count > 0 && (view.inodes->attr.flags & ATTR_MIRRORED))
        return -EROFS;
    return code;
}

int client_open(struct client *client, const struct caller *caller, uint64_t ino,
                const struct open_mode *mode, struct handle **result)
{
    if (mode->writable && !ino_is_live(ino))
        return -EROFS;
    client_enter(client);
    struct node *node = node_pin(client->meta, ino);
    /* From here on we keep it alive, should it become an orphan. */
    struct handle *handle = handle_open(client, node, mode);
    int code = await_reservation(client, caller, node);
    if (code == 0 && mode->writable && (node->attr.flags & ATTR_MIRRORED))
        code = refuse_mirrored(client, caller, node);
    if (code == 0 && mode->writable && !protection_allows_write(node, mode->appending))
        code = -EPERM;
    if (code == 0)
        *result = handle;
    else
        handle_close(client, handle);
    node_unpin(client->meta, node);
    return client_leave(client, code);
}

struct open_mode client_handle_mode(const struct handle *handle)
{
    return write_handle_mode(handle->writes);
}

int client_flush(struct client *client, const struct caller *caller, struct handle *handle,
                 uint64_t owner)
{
    client_enter(client);
    int code = write_handle_flush(client->writer, caller, handle->writes);
    int unlocked = locks_drop_owner(client->locks, caller, handle->locks, owner, code < 0);
    if (code == 0)
        code = unlocked < 0 ? unlocked : write_handle_error(handle->writes);
    return client_leave(client, code);
}

int client_fsync(struct client *client, const struct caller *caller, struct handle *handle)
{
    client_enter(client);
    return client_leave(client, write_handle_sync(client->writer, caller, handle->writes));
}

int client_sync_directory(struct client *client, const struct caller *caller, uint64_t ino,
                          bool whole_mount)
{
    client_enter(client);
    return client_leave(client, writer_sync_directory(client->writer, caller, ino, whole_mount));
}

void client_release(struct client *client, struct handle *handle)
{
    client_enter(client);
    locks_drop_handle(client->locks, handle->locks);
    handle_close(client, handle);
    client_leave(client, 0);
}

int client_read(struct client *client, const struct caller *caller, struct handle *handle,
                const struct read_request *request)
{
    client_enter(client);
    return client_leave(client, reader_read(client->reader, caller, handle->reads, request));
}

void client_keep_extents(struct client *client, const struct caller *caller, uint64_t ino,
                         uint64_t offset)
{
    client_enter(client);
    struct node *node = node_pin(client->meta, ino);
    offset = mapping_kept_to(node, offset);
    if (offset < node->attr.size)
        view_map(client->meta, caller, node, (struct file_range){offset, offset + 1});
    node_unpin(client->meta, node);
    client_leave(client, 0);
}

int client_read_former(struct client *client, const struct caller *caller, struct handle *handle,
                       uint64_t offset, size_t length, uint8_t *bytes)
{
    client_enter(client);
    return client_leave(
        client, reader_read_former(client->reader, caller, handle->reads, offset, length, bytes));
}

int client_write(struct client *client, const struct caller *caller, struct handle *handle,
                 const struct write_request *request)
{
    if (request->offset > FILE_SIZE_MAX || request->length > FILE_SIZE_MAX - request->offset)
        return -EFBIG;
    client_enter(client);
    return client_leave(client,
                        write_handle_write(client->writer, caller, handle->writes, request));
}

int client_fallocate(struct client *client, const struct caller *caller, struct handle *handle,
                     const struct op_fallocate *fallocate)
{
    struct op_fallocate copy = *fallocate;
    if (copy.offset > FILE_SIZE_MAX || copy.length > FILE_SIZE_MAX - copy.offset)
        return -EFBIG;
    client_enter(client);
    struct node *node = handle->node;
    int code;
    uint64_t left = 0;
    do {
        code = operation_run_after_writes(client->writer, caller, node, handle->writes,
                                          &(struct op){.fallocate = &copy}, &left);
        copy.offset += copy.length - left;
        copy.length = left;
    } while (code == 0 && left > 0);
    return client_leave(client, code);
}

int client_clone(struct client *client, const struct caller *caller, struct handle *source,
                 struct handle *target, const struct op_clone *clone, uint64_t *done)
{
    struct op_clone copy = *clone;
    if (copy.offset >= FILE_SIZE_MAX)
        return -EFBIG;
    copy.length = MIN(copy.length, FILE_SIZE_MAX - MAX(copy.offset, copy.source_offset));
    *done = 0;
    if (copy.source_offset >= FILE_SIZE_MAX)
        return 0;
    client_enter(client);
    int code = file_commit(client->writer, caller, write_handle_file(source->writes));
    if (code == 0)
        code = write_handle_error(source->writes);
    const struct node *node = source->node;
    /* cp asks once more at the end of every file. */
    if (code == 0 &&
        !(node_is_current(client->meta, node) && copy.source_offset >= node->attr.size))
        code = operation_run_after_writes(client->writer, caller, target->node, target->writes,
                                          &(struct op){.clone = &copy}, done);
    return client_leave(client, code);
}

static int seek(struct client *client, const struct caller *caller, struct node *node, bool hole,
                uint64_t *offset)
{
    if (*offset >= node->attr.size)
        return -ENXIO;
    if (node->attr.allocated == node->attr.size) { /* it has no holes */
        *offset = hole ? node->attr.size : *offset;
        return 0;
    }
    for (struct extent extent; *offset < node->attr.size; *offset += extent.length) {
        int code = view_map(client->meta, caller, node, (struct file_range){*offset, *offset + 1});
        if (code < 0)
            return code;
        INVARIANT(mapping_find(node, *offset, &extent));
        if ((extent.chunk == 0) == hole)
            return 0;
    }
    *offset = node->attr.size;
    return hole ? 0 : -ENXIO;
}

int client_seek(struct client *client, const struct caller *caller, struct handle *handle,
                bool hole, uint64_t *offset)
{
    client_enter(client);
    int code = file_commit(client->writer, caller, write_handle_file(handle->writes));
    if (code == 0)
        code = view_refresh(client->meta, caller, handle->node);
    if (code == 0)
        code = seek(client, caller, handle->node, hole, offset);
    return client_leave(client, code);
}

int client_reserve(struct client *client, const struct caller *caller, struct handle *handle,
                   uint64_t duration_ms)
{
    struct op_reserve_file reserve = {handle->node->ino, MIN(duration_ms, INT64_MAX / 2)};
    if (!write_handle_mode(handle->writes).writable)
        return -EBADF;
    client_enter(client);
    return client_leave(
        client, operation_run_after_writes(client->writer, caller, handle->node, handle->writes,
                                           &(struct op){.reserve_file = &reserve}, NULL));
}
