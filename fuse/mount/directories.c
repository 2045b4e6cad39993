/* The kernel's calls on open directories. */
#include "fuse/mount/daemon.h"

struct page {
    fuse_req_t req;
    bool plus;
    char *bytes;
    size_t length, room;
};

static struct listing *listing_of(const struct fuse_file_info *info)
{
    return (struct listing *)(uintptr_t)info->fh; // NOLINT(performance-no-int-to-ptr)
}

static void handle_opendir(fuse_req_t req, fuse_ino_t nodeid, struct fuse_file_info *info)
{
    struct call call;
    call_begin(&call, req);
    info->fh = (uintptr_t)client_listing_open(call_ino(&call, nodeid));
    if (fuse_reply_open(req, info) < 0)
        client_listing_close(listing_of(info));
}

static void handle_releasedir(fuse_req_t req, fuse_ino_t nodeid, struct fuse_file_info *info)
{
    (void)nodeid;
    client_listing_close(listing_of(info));
    fuse_reply_err(req, 0);
}

static bool add_entry(void *context, const struct entry *entry, uint64_t cookie,
                      const struct client_stat *stat)
{
    struct page *page = context;
    /* A node id of 0 gives the name alone. */
    struct fuse_entry_param param = {.attr = {.st_ino = entry->ino, .st_mode = entry->type}};
    if (stat)
        param = entry_from_stat(stat);
    char *at = page->bytes + page->length;
    size_t left = page->room - page->length;
    size_t size =
        page->plus
            ? fuse_add_direntry_plus(page->req, at, left, entry->name, &param, (off_t)cookie)
            : fuse_add_direntry(page->req, at, left, entry->name, &param.attr, (off_t)cookie);
    if (size <= left)
        page->length += size;
    return size <= left;
}

static void read_directory(fuse_req_t req, size_t size, off_t offset, struct fuse_file_info *info,
                           bool plus)
{
    struct call call;
    call_begin(&call, req);
    g_autofree char *bytes = g_malloc(size);
    struct page page = {.req = req, .plus = plus, .bytes = bytes, .room = size};
    struct listing_reader reader = {plus, add_entry, &page};
    int code = client_list(call.client, &call.caller, listing_of(info),
                           MIN((uint64_t)offset, (uint64_t)INT64_MAX), &reader);
    if (code < 0)
        reply_code(&call, code);
    else
        fuse_reply_buf(req, bytes, page.length);
}

static void handle_readdir(fuse_req_t req, fuse_ino_t nodeid, size_t size, off_t offset,
                           struct fuse_file_info *info)
{
    (void)nodeid;
    read_directory(req, size, offset, info, false);
}

static void handle_readdirplus(fuse_req_t req, fuse_ino_t nodeid, size_t size, off_t offset,
                               struct fuse_file_info *info)
{
    (void)nodeid;
    read_directory(req, size, offset, info, true);
}

static void handle_fsyncdir(fuse_req_t req, fuse_ino_t nodeid, int data_only,
                            struct fuse_file_info *info)
{
    (void)data_only;
    (void)info;
    struct call call;
    call_begin(&call, req);
    reply_code(&call,
               client_sync_directory(call.client, &call.caller, call_ino(&call, nodeid), false));
}

void directories_add_handlers(struct fuse_lowlevel_ops *ops)
{
    ops->opendir = handle_opendir;
    ops->releasedir = handle_releasedir;
    ops->readdir = handle_readdir;
    ops->readdirplus = handle_readdirplus;
    ops->fsyncdir = handle_fsyncdir;
}
