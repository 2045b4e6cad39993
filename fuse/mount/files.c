/* The kernel's calls on open files. */
#include <linux/falloc.h>
#include <unistd.h>

#include "fuse/mount/daemon.h"
#include "fuse/mount/mapping.h"
#include "fuse/mount/metrics.h"

enum {
    MOST_CLONED = 1 << 30, /* the reply counts in 32 bits */
    UNNAMED_SECONDS = 1 << 30,
};

static void describe_open(struct fuse_file_info *info, struct descriptor *descriptor)
{
    info->fh = descriptor_give(descriptor);
    info->direct_io = descriptor_is_direct(descriptor);
    info->keep_cache = true; /* what was stale has been dropped */
}

static void handle_open(fuse_req_t req, fuse_ino_t nodeid, struct fuse_file_info *info)
{
    struct call call;
    struct descriptor *descriptor = NULL;
    call_begin(&call, req);
    int code = mapping_check_open(&call, call_ino(&call, nodeid), info->flags);
    if (code == 0)
        code = kernel_cache_open(&call.kernel, call_ino(&call, nodeid), info->flags, &descriptor);
    if (code < 0) {
        reply_code(&call, code);
        return;
    }
    describe_open(info, descriptor);
    /* We hear of no read that the kernel's pages can answer. */
    if (call_keeps_atime(&call, info->flags) && (info->flags & O_ACCMODE) != O_WRONLY &&
        client_read_moves_atime(call.client, call_ino(&call, nodeid)))
        info->keep_cache = false;
    if (fuse_reply_open(req, info) < 0)
        kernel_cache_release(call.daemon->cache, descriptor);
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
                         struct client_stat *stat, struct descriptor **descriptor)
{
    const struct kernel_call *kernel = &call->kernel;
    int code = kernel_cache_lookup(kernel, create->parent, create->name, stat);
    if (code < 0)
        return code;
    uint64_t ino = stat->attr.ino;
    code = may_open(create->uid, &stat->attr, flags)
               ? kernel_cache_open(kernel, ino, flags, descriptor)
               : -ESTALE;
    if (code == 0) {
        code = flags & O_TRUNC
                   ? kernel_cache_setattr(kernel, *descriptor,
                                          &(struct op_setattr){.ino = ino, .set = SET_SIZE}, stat)
                   : kernel_cache_restat(kernel, ino, stat);
        if (code < 0)
            kernel_cache_release(kernel->cache, *descriptor);
    }
    if (code < 0)
        kernel_cache_forget(kernel->cache, ino, 1);
    return code;
}

static int create_or_open(struct call *call, const struct op_create *create,
                          struct fuse_file_info *info, struct client_stat *stat,
                          struct descriptor **descriptor)
{
    for (;;) {
        int code = kernel_cache_create(&call->kernel, create, info->flags, stat, descriptor);
        if (code != -EEXIST || (info->flags & O_EXCL))
            return code;
        code = open_existing(call, create, info->flags, stat, descriptor);
        if (code != -ENOENT)
            return code;
    }
}

static void handle_create(fuse_req_t req, fuse_ino_t parent, const char *name, mode_t mode,
                          struct fuse_file_info *info)
{
    struct call call;
    struct client_stat stat;
    struct descriptor *descriptor = NULL;
    call_begin(&call, req);
    struct op_create create = create_for_call(&call, parent, name, S_IFREG | (mode & 07777));
    if (call.opcode == FUSE_TMPFILE) {
        create.name = "(unnamed)";
        create.draft = create.unnamed = true;
    }
    int code = mapping_judge(&call, &(struct op){.create = &create});
    if (code == 0)
        code = create_or_open(&call, &create, info, &stat, &descriptor);
    if (code < 0) {
        reply_code(&call, code);
        return;
    }
    struct fuse_entry_param entry = entry_from_stat(&call, &stat);
    /* No path leads to that dentry, so it never goes out of date. But overlayfs keeps it after a
     * copy-up, and would give ESTALE once it had expired. */
    if (create.unnamed)
        entry.entry_timeout = UNNAMED_SECONDS;
    describe_open(info, descriptor);
    if (fuse_reply_create(req, &entry, info) < 0) {
        kernel_cache_release(call.daemon->cache, descriptor);
        kernel_cache_forget(call.daemon->cache, entry.ino, 1);
    }
}

struct reader {
    const struct call *call;
    fuse_ino_t nodeid;
    int flags;
};

static void deliver(void *context, const struct iovec *pieces, int count)
{
    const struct reader *reader = context;
    size_t length = 0;
    for (int i = 0; i < count; i++)
        length += pieces[i].iov_len;
    mount_metrics_count_bytes(reader->call->req, reader->nodeid, length, 0);
    call_note_read(reader->call, call_ino(reader->call, reader->nodeid), reader->flags);
    if (count)
        fuse_reply_iov(reader->call->req, pieces, count);
    else
        fuse_reply_buf(reader->call->req, NULL, 0);
}

static void handle_read(fuse_req_t req, fuse_ino_t nodeid, size_t size, off_t offset,
                        struct fuse_file_info *info)
{
    struct call call;
    call_begin_detached(&call, req);
    /* The kernel names an owner only for reads and writes that go past its pages. */
    struct kernel_read request = {(uint64_t)offset, size, !info->lock_owner, deliver,
                                  &(struct reader){&call, nodeid, info->flags}};
    int code = kernel_cache_read(&call.kernel, descriptor_of(info), &request);
    if (code == KERNEL_READ_AGAIN)
        fuse_reply_err(req, EIO);
    else if (code < 0)
        reply_code(&call, code);
}

static enum write_path path_of(const struct fuse_file_info *info)
{
    if (info->writepage)
        return WRITE_BACK;
    return info->lock_owner || descriptor_is_direct(descriptor_of(info)) ? WRITE_PAST_PAGES
                                                                         : WRITE_THROUGH_PAGES;
}

static void handle_write(fuse_req_t req, fuse_ino_t nodeid, const char *data, size_t size,
                         off_t offset, struct fuse_file_info *info)
{
    struct call call;
    call_begin(&call, req);
    /* Pages of a shared mapping come without their writer's flags or identity. */
    int flags = info->writepage ? 0 : info->flags;
    bool direct = !info->writepage && descriptor_is_direct(descriptor_of(info));
    struct write_request request = {.offset = (uint64_t)offset,
                                    .data = data,
                                    .length = size,
                                    .append = direct && (flags & O_APPEND),
                                    .sync = flags & (O_DSYNC | O_DIRECT),
                                    .unprivileged = !info->writepage && call_is_unprivileged(&call),
                                    .mode_checked = !direct,
                                    .written_back = info->writepage};
    request.outsider = direct && call_must_drop_setgid(&call, call_ino(&call, nodeid));
    int code = kernel_cache_write(&call.kernel, descriptor_of(info), path_of(info), &request);
    mount_metrics_count_bytes(req, nodeid, 0, code < 0 ? 0 : size);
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
    struct descriptor *descriptor = descriptor_of(info);
    if (descriptor) /* or else a predecessor has done this, and died before its reply */
        kernel_cache_release(((struct daemon *)fuse_req_userdata(req))->cache, descriptor);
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
                                     .drop_privileges = call_is_unprivileged(&call),
                                     .preallocate = !(mode & FALLOC_FL_PUNCH_HOLE)};
    bool known = !(mode & ~(FALLOC_FL_KEEP_SIZE | FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE));
    reply_code(&call, known ? kernel_cache_fallocate(&call.kernel, descriptor_of(info), &fallocate)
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
    int code = kernel_cache_clone(&call.kernel, descriptor_of(source_info), descriptor_of(info),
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
    int code = kernel_cache_seek(&call.kernel, descriptor_of(info), whence == SEEK_HOLE, &found);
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
