/* The kernel's calls on open files. */
#include <linux/falloc.h>
#include <unistd.h>

#include "fuse/mount/daemon.h"
#include "fuse/mount/mapping.h"
#include "fuse/mount/metrics.h"

enum {
    MOST_CLONED = 1 << 30
}; /* the reply counts in 32 bits */

/* The page cache would split an append at a page's end. A file that is only written cannot be
 * mapped, and is faster without it. */
static struct open_mode choose_mode(struct fuse_file_info *info)
{
    int access = info->flags & O_ACCMODE;
    info->direct_io = access == O_WRONLY || (access == O_RDWR && (info->flags & O_APPEND));
    info->keep_cache = true; /* the client purges what is stale before it answers */
    return (struct open_mode){.writable = access != O_RDONLY, .uncached = info->direct_io};
}

static void handle_open(fuse_req_t req, fuse_ino_t nodeid, struct fuse_file_info *info)
{
    struct call call;
    struct handle *handle = NULL;
    struct open_mode mode = choose_mode(info);
    call_begin(&call, req);
    int code = mapping_check_open(&call, call_ino(&call, nodeid), info->flags);
    if (code == 0)
        code = client_open(call.client, &call.caller, call_ino(&call, nodeid), &mode, &handle);
    if (code < 0) {
        reply_code(&call, code);
        return;
    }
    info->fh = (uintptr_t)handle;
    if (fuse_reply_open(req, info) < 0)
        client_release(call.client, handle);
}

/* The kernel checks no permission on a file that it takes for new. So only the plainest cases are
 * opened here; for the others, ESTALE has it look the name up again and open it as usual. */
static bool may_open(uint32_t uid, const struct attr *attr, int flags)
{
    uint32_t needed = ((flags & O_ACCMODE) != O_WRONLY ? S_IRUSR : 0) |
                      ((flags & O_ACCMODE) != O_RDONLY || (flags & O_TRUNC) ? S_IWUSR : 0);
    return S_ISREG(attr->mode) && !(attr->mode & (S_ISUID | S_ISGID)) && !attr->xattr_count &&
           attr->uid == uid && (attr->mode & needed) == needed;
}

/* Another mount made the file between the kernel's lookup and its create. */
static int open_existing(struct call *call, const struct op_create *create, int flags,
                         const struct open_mode *mode, struct client_stat *stat,
                         struct handle **handle)
{
    int code = client_lookup(call->client, &call->caller, create->parent, create->name, stat);
    if (code < 0)
        return code;
    uint64_t ino = stat->attr.ino;
    code = may_open(create->uid, &stat->attr, flags)
               ? client_open(call->client, &call->caller, ino, mode, handle)
               : -ESTALE;
    if (code == 0) {
        /* The kernel takes our size, which the open may have raised. */
        code = flags & O_TRUNC
                   ? client_setattr(call->client, &call->caller, *handle,
                                    &(struct op_setattr){.ino = ino, .set = SET_SIZE}, stat)
                   : client_getattr(call->client, &call->caller, ino, stat);
        if (code < 0)
            client_release(call->client, *handle);
    }
    stat->attr_ms = 0;
    if (code < 0)
        client_forget(call->client, ino, 1);
    return code;
}

static int create_or_open(struct call *call, const struct op_create *create,
                          struct fuse_file_info *info, struct client_stat *stat,
                          struct handle **handle)
{
    struct open_mode mode = choose_mode(info);
    for (;;) {
        int code = client_create(call->client, &call->caller, create, stat, &mode, handle);
        if (code != -EEXIST || (info->flags & O_EXCL))
            return code;
        code = open_existing(call, create, info->flags, &mode, stat, handle);
        if (code != -ENOENT)
            return code;
    }
}

static void handle_create(fuse_req_t req, fuse_ino_t parent, const char *name, mode_t mode,
                          struct fuse_file_info *info)
{
    struct call call;
    struct client_stat stat;
    struct handle *handle = NULL;
    call_begin(&call, req);
    struct op_create create = create_for_call(&call, parent, name, S_IFREG | (mode & 07777));
    int code = mapping_judge(&call, &(struct op){.create = &create});
    if (code == 0)
        code = create_or_open(&call, &create, info, &stat, &handle);
    if (code < 0) {
        reply_code(&call, code);
        return;
    }
    struct fuse_entry_param entry = entry_from_stat(&stat);
    info->fh = (uintptr_t)handle;
    if (fuse_reply_create(req, &entry, info) < 0) {
        client_release(call.client, handle);
        client_forget(call.client, entry.ino, 1);
    }
}

static void deliver(void *context, const struct iovec *pieces, int count)
{
    mount_metrics_count_read(((struct daemon *)fuse_req_userdata(context))->metrics, pieces, count);
    if (count)
        fuse_reply_iov(context, pieces, count);
    else
        fuse_reply_buf(context, NULL, 0);
}

static void handle_read(fuse_req_t req, fuse_ino_t nodeid, size_t size, off_t offset,
                        struct fuse_file_info *info)
{
    (void)nodeid;
    struct call call;
    call_begin(&call, req);
    bool into_pages = !client_handle_mode(handle_of(info)).uncached && !(info->flags & O_DIRECT);
    struct read_request request = {(uint64_t)offset, size, into_pages, deliver, req};
    int code = client_read(call.client, &call.caller, handle_of(info), &request);
    if (code < 0)
        reply_code(&call, code);
}

static void handle_write(fuse_req_t req, fuse_ino_t nodeid, const char *data, size_t size,
                         off_t offset, struct fuse_file_info *info)
{
    (void)nodeid;
    struct call call;
    call_begin(&call, req);
    struct handle *handle = handle_of(info);
    /* Pages of a shared mapping come without their writer's flags or identity. */
    int flags = info->writepage ? 0 : info->flags;
    bool uncached = !info->writepage && client_handle_mode(handle).uncached;
    struct write_request request = {.offset = (uint64_t)offset,
                                    .data = data,
                                    .length = size,
                                    .append = uncached && (flags & O_APPEND),
                                    .sync = flags & (O_DSYNC | O_DIRECT),
                                    .unprivileged = !info->writepage && call_is_unprivileged(&call),
                                    .from_pages = !uncached};
    int code = client_write(call.client, &call.caller, handle, &request);
    mount_metrics_count_write(call.daemon->metrics, code < 0 ? 0 : size);
    if (code < 0)
        reply_code(&call, code);
    else
        fuse_reply_write(req, size);
}

static void handle_flush(fuse_req_t req, fuse_ino_t nodeid, struct fuse_file_info *info)
{
    (void)nodeid;
    struct call call;
    call_begin(&call, req);
    reply_code(&call, client_flush(call.client, &call.caller, handle_of(info), info->lock_owner));
}

static void handle_fsync(fuse_req_t req, fuse_ino_t nodeid, int data_only,
                         struct fuse_file_info *info)
{
    (void)nodeid;
    (void)data_only;
    struct call call;
    call_begin(&call, req);
    reply_code(&call, client_fsync(call.client, &call.caller, handle_of(info)));
}

static void handle_release(fuse_req_t req, fuse_ino_t nodeid, struct fuse_file_info *info)
{
    (void)nodeid;
    client_release(((struct daemon *)fuse_req_userdata(req))->client, handle_of(info));
    fuse_reply_err(req, 0);
}

static void handle_fallocate(fuse_req_t req, fuse_ino_t nodeid, int mode, off_t offset,
                             off_t length, struct fuse_file_info *info)
{
    struct call call;
    call_begin(&call, req);
    struct op_fallocate fallocate = {.ino = call_ino(&call, nodeid),
                                     .offset = (uint64_t)offset,
                                     .length = (uint64_t)length,
                                     .punch = mode & (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE),
                                     .keep_size = mode & FALLOC_FL_KEEP_SIZE,
                                     .drop_privileges = call_is_unprivileged(&call)};
    bool known = !(mode & ~(FALLOC_FL_KEEP_SIZE | FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE));
    reply_code(&call, known
                          ? client_fallocate(call.client, &call.caller, handle_of(info), &fallocate)
                          : -EOPNOTSUPP);
}

static void handle_copy_file_range(fuse_req_t req, fuse_ino_t source, off_t source_offset,
                                   struct fuse_file_info *source_info, fuse_ino_t target,
                                   off_t offset, struct fuse_file_info *info, size_t length,
                                   int flags)
{
    (void)flags;
    struct call call;
    uint64_t done;
    call_begin(&call, req);
    struct op_clone clone = {.source = call_ino(&call, source),
                             .source_offset = (uint64_t)source_offset,
                             .ino = call_ino(&call, target),
                             .offset = (uint64_t)offset,
                             .length = MIN(length, (size_t)MOST_CLONED),
                             .drop_privileges = call_is_unprivileged(&call)};
    int code = client_clone(call.client, &call.caller, handle_of(source_info), handle_of(info),
                            &clone, &done);
    if (code < 0)
        reply_code(&call, code);
    else
        fuse_reply_write(req, done);
}

static void handle_lseek(fuse_req_t req, fuse_ino_t nodeid, off_t offset, int whence,
                         struct fuse_file_info *info)
{
    (void)nodeid;
    struct call call;
    uint64_t found = (uint64_t)offset;
    call_begin(&call, req);
    int code = client_seek(call.client, &call.caller, handle_of(info), whence == SEEK_HOLE, &found);
    if (code < 0)
        reply_code(&call, code);
    else
        fuse_reply_lseek(req, (off_t)found);
}

void files_add_handlers(struct fuse_lowlevel_ops *ops)
{
    ops->open = handle_open;
    ops->create = handle_create;
    ops->read = handle_read;
    ops->write = handle_write;
    ops->flush = handle_flush;
    ops->fsync = handle_fsync;
    ops->release = handle_release;
    ops->fallocate = handle_fallocate;
    ops->copy_file_range = handle_copy_file_range;
    ops->lseek = handle_lseek;
}
