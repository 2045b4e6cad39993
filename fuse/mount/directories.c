/* The kernel's calls on open directories. */
#include "fuse/mount/daemon.h"
#include "fuse/mount/mapping.h"

struct page {
    fuse_req_t req;
    bool plus;
    char *bytes;
    size_t length, room;
    GArray *entered; /* uint64_t: the inodes that the reply counts as looked up */
};

static struct listing *listing_of(const struct fuse_file_info *info)
{
    return (struct listing *)(uintptr_t)info->fh; // NOLINT(performance-no-int-to-ptr)
}

static void handle_opendir(fuse_req_t req, fuse_ino_t nodeid, struct fuse_file_info *info)
{
    struct call call;
    call_begin(&call, req);
    int code = mapping_check(&call, call_ino(&call, nodeid), R_OK);
    if (code < 0) {
        reply_code(&call, code);
        return;
    }
    info->fh = (uintptr_t)client_listing_open(call.client, call_ino(&call, nodeid));
    if (fuse_reply_open(req, info) < 0)
        client_listing_close(call.client, listing_of(info));
}

static void handle_releasedir(fuse_req_t req, fuse_ino_t nodeid, struct fuse_file_info *info)
{
    (void)nodeid;
    client_listing_close(((struct daemon *)fuse_req_userdata(req))->client, listing_of(info));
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
    if (size > left)
        return false;
    page->length += size;
    if (stat)
        g_array_append_val(page->entered, entry->ino);
    return true;
}

static void read_directory(fuse_req_t req, size_t size, off_t offset, struct fuse_file_info *info,
                           bool plus)
{
    struct call call;
    call_begin(&call, req);
    g_autofree char *bytes = g_malloc(size);
    g_autoptr(GArray) entered = g_array_new(false, false, sizeof(uint64_t));
    struct page page = {.req = req, .plus = plus, .bytes = bytes, .room = size, .entered = entered};
    struct listing_reader reader = {plus, add_entry, &page};
    int code = client_list(call.client, &call.caller, listing_of(info),
                           MIN((uint64_t)offset, (uint64_t)INT64_MAX), &reader);
    if (code < 0)
        reply_code(&call, code);
    else
        code = fuse_reply_buf(req, bytes, page.length);
    /* The kernel never forgets what it has not heard of. */
    for (guint i = 0; code < 0 && i < entered->len; i++)
        client_forget(call.client, g_array_index(entered, uint64_t, i), 1);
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
