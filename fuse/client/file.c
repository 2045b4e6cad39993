/* Opening, flushing and closing files, and the calls that work on whole ranges. */
#include <sys/stat.h>

#include "common/wire/inode_numbers.h"
#include "fuse/client/state.h"

enum {
    RESERVATION_WAIT_MS = 20000,
    RESERVATION_PAUSE_MS = 50
};

struct file *file_ref(struct file *file)
{
    file->references++;
    return file;
}

void file_unref(struct client *client, struct file *file)
{
    if (--file->references)
        return;
    upload_end_stream(client, &file->stream);
    g_slist_free_full(file->owners, g_free);
    g_clear_pointer(&file->grants, g_tree_unref);
    pthread_cond_destroy(&file->progress);
    file->node->file = NULL;
    node_unpin(client, file->node);
    g_free(file);
}

struct handle *handle_new(struct client *client, struct node *node, const struct open_mode *mode)
{
    if (!node->file) {
        node->file = g_new0(struct file, 1);
        node->file->node = node_pin(client, node->ino);
        node->file->link.data = node->file;
        pthread_cond_init(&node->file->progress, NULL);
    }
    struct file *file = file_ref(node->file);
    struct handle *handle = g_new(struct handle, 1);
    *handle = (struct handle){.file = file,
                              .link.data = handle,
                              .mode = *mode,
                              .lock_losses = file->lock_losses,
                              .data_losses = file->data_losses,
                              .behind_losses = behind_losses_seen(client),
                              .earlier_loss = losses_peek(&client->losses, node->ino)};
    g_queue_push_tail_link(&client->handles, &handle->link);
    return handle;
}

void handle_free(struct client *client, struct handle *handle)
{
    file_unref(client, handle->file);
    g_queue_unlink(&client->handles, &handle->link);
    g_free(handle);
}

int handle_error(const struct handle *handle)
{
    if (handle->lock_losses != handle->file->lock_losses)
        return -EIO;
    if (handle->mode.writable && handle->data_losses != handle->file->data_losses)
        return handle->file->data_error;
    return 0;
}

void files_abandon(struct client *client)
{
    while (client->handles.head)
        handle_free(client, client->handles.head->data);
    while (client->parcels.files.head)
        parcels_lose(client, client->parcels.files.head->data, -EIO);
}

static int await_reservation(struct client *client, const struct caller *caller, struct node *node)
{
    uint64_t give_up_ms = clock_ms() + RESERVATION_WAIT_MS;
    int code = view_refresh(client, caller, node);
    while (code == 0 && node->attr.reserved_by && node->attr.reserved_by != client->session.id) {
        if (clock_ms() >= give_up_ms)
            return -EBUSY;
        /* The end of the reservation recalls our lease, so until then this asks nobody. */
        code = client_pause(client, &(struct backoff){0}, RESERVATION_PAUSE_MS, caller);
        if (code == 0)
            code = view_refresh(client, caller, node);
    }
    return code;
}

int client_open(struct client *client, const struct caller *caller, uint64_t ino,
                const struct open_mode *mode, struct handle **result)
{
    if (mode->writable && !ino_is_live(ino))
        return -EROFS;
    client_enter(client);
    struct node *node = node_pin(client, ino);
    /* From here on we keep it alive, should it become an orphan. */
    struct handle *handle = handle_new(client, node, mode);
    int code = await_reservation(client, caller, node);
    if (code == 0)
        *result = handle;
    else
        handle_free(client, handle);
    node_unpin(client, node);
    return client_leave(client, code);
}

struct open_mode client_handle_mode(const struct handle *handle)
{
    return handle->mode;
}

int client_flush(struct client *client, const struct caller *caller, struct handle *handle,
                 uint64_t owner)
{
    client_enter(client);
    int code = 0;
    if (handle->wrote && !parcels_leave_behind(client, handle->file))
        code = parcels_commit(client, caller, handle->file);
    int unlocked = locks_drop_owner(client, caller, handle->file, owner, code < 0);
    if (code == 0)
        code = unlocked < 0 ? unlocked : handle_error(handle);
    return client_leave(client, code);
}

int handle_sync(struct client *client, const struct caller *caller, struct handle *handle)
{
    struct file *file = handle->file;
    int code = parcels_commit(client, caller, file);
    if (code == 0)
        code = behind_drain(client, caller);
    if (code < 0)
        return code;
    code = behind_sync(client, caller, &handle->behind_losses, file->node->ino);
    if (code == 0)
        code = handle->earlier_loss ? handle->earlier_loss : handle_error(handle);
    handle->earlier_loss = 0;
    /* A reader is not spoilt by a loss, but is told of it once. */
    if (!handle->mode.writable && handle->data_losses != file->data_losses) {
        handle->data_losses = file->data_losses;
        code = code < 0 ? code : file->data_error;
    }
    return code;
}

int client_fsync(struct client *client, const struct caller *caller, struct handle *handle)
{
    client_enter(client);
    return client_leave(client, handle_sync(client, caller, handle));
}

int client_sync_directory(struct client *client, const struct caller *caller, uint64_t ino,
                          bool whole_mount)
{
    client_enter(client);
    uint64_t seen = behind_losses_seen(client), losses = client->parcels.losses;
    int code = whole_mount ? parcels_drain(client, caller) : 0;
    if (code == 0)
        code =
            behind_sync(client, caller, whole_mount ? &client->behind.losses_synced : &seen, ino);
    if (code == 0 && whole_mount && client->parcels.losses != losses)
        code = -EIO;
    if (whole_mount && code < 0 && code == loss_error(code))
        client->parcels.losses_synced = client->parcels.losses;
    return client_leave(client, code);
}

void client_release(struct client *client, struct handle *handle)
{
    client_enter(client);
    locks_drop_handle(client, handle);
    handle_free(client, handle);
    client_leave(client, 0);
}

int client_fallocate(struct client *client, const struct caller *caller, struct handle *handle,
                     const struct op_fallocate *fallocate)
{
    struct op_fallocate copy = *fallocate;
    if (copy.offset > FILE_SIZE_MAX || copy.length > FILE_SIZE_MAX - copy.offset)
        return -EFBIG;
    client_enter(client);
    struct node *node = handle->file->node;
    int code;
    uint64_t left = 0;
    do {
        code = change_run_after_writes(client, caller, node, handle,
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
    int code = parcels_commit(client, caller, source->file);
    if (code == 0)
        code = handle_error(source);
    const struct node *node = source->file->node;
    /* cp asks once more at the end of every file. */
    if (code == 0 && !(node_is_current(client, node) && copy.source_offset >= node->attr.size))
        code = change_run_after_writes(client, caller, target->file->node, target,
                                       &(struct op){.clone = &copy}, done);
    return client_leave(client, code);
}

static int seek(struct client *client, const struct caller *caller, struct node *node, bool hole,
                uint64_t *offset)
{
    if (*offset >= node->attr.size)
        return -ENXIO;
    for (struct extent extent; *offset < node->attr.size; *offset += extent.length) {
        int code = view_map(client, caller, node, *offset);
        if (code < 0)
            return code;
        extent_map_find(&node->extents, *offset, &extent);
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
    int code = parcels_commit(client, caller, handle->file);
    if (code == 0)
        code = view_refresh(client, caller, handle->file->node);
    if (code == 0)
        code = seek(client, caller, handle->file->node, hole, offset);
    return client_leave(client, code);
}

int client_reserve(struct client *client, const struct caller *caller, struct handle *handle,
                   uint64_t duration_ms)
{
    struct op_reserve_file reserve = {handle->file->node->ino, MIN(duration_ms, INT64_MAX / 2)};
    if (!handle->mode.writable)
        return -EBADF;
    client_enter(client);
    return client_leave(client,
                        change_run_after_writes(client, caller, handle->file->node, handle,
                                                &(struct op){.reserve_file = &reserve}, NULL));
}
