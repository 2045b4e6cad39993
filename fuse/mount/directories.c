/* The kernel's calls on open directories. */
#include "fuse/client/inherit.h"
#include "fuse/mount/daemon.h"
#include "fuse/mount/handles.h"
#include "fuse/mount/mapping.h"

#define KEY_OF(info) GSIZE_TO_POINTER((info)->fh) // NOLINT(performance-no-int-to-ptr)

struct page {
    const struct call *call;
    uint64_t directory;
    bool plus;
    char *bytes;
    size_t length, room;
    GArray *entered; /* uint64_t: the inodes that the reply counts as looked up */
};

/* A listing is only a cache, so one that a predecessor has opened is simply opened again. */
static struct listing *listing_of(const struct call *call, fuse_ino_t nodeid,
                                  const struct fuse_file_info *info)
{
    struct daemon *daemon = call->daemon;
    pthread_mutex_lock(&daemon->listings_mutex);
    struct listing *listing = g_hash_table_lookup(daemon->listings, KEY_OF(info));
    if (!listing) {
        listing = client_listing_open(call->client, call_ino(call, nodeid));
        g_hash_table_insert(daemon->listings, KEY_OF(info), listing);
    }
    pthread_mutex_unlock(&daemon->listings_mutex);
    return listing;
}

static void close_listing(struct daemon *daemon, const struct fuse_file_info *info)
{
    void *listing = NULL;
    pthread_mutex_lock(&daemon->listings_mutex);
    g_hash_table_steal_extended(daemon->listings, KEY_OF(info), NULL, &listing);
    pthread_mutex_unlock(&daemon->listings_mutex);
    if (listing)
        client_listing_close(daemon->client, listing);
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
    info->fh = client_take_number(call.client);
    if (handles_seek_snapshots(&call, call_ino(&call, nodeid)))
        client_listing_show_snapshots(listing_of(&call, nodeid, info));
    if (fuse_reply_open(req, info) < 0)
        close_listing(call.daemon, info);
}

static void handle_releasedir(fuse_req_t req, fuse_ino_t nodeid, struct fuse_file_info *info)
{
    (void)nodeid;
    close_listing(fuse_req_userdata(req), info);
    fuse_reply_err(req, 0);
}

static bool add_entry(void *context, const struct entry *entry, uint64_t cookie,
                      const struct client_stat *stat)
{
    struct page *page = context;
    fuse_req_t req = page->call->req;
    /* A node id of 0 gives the name alone. */
    struct fuse_entry_param param = {
        .attr = {.st_ino = call_shown_ino(page->call, entry->ino), .st_mode = entry->type}};
    size_t size = page->plus ? fuse_add_direntry_plus(req, NULL, 0, entry->name, NULL, 0)
                             : fuse_add_direntry(req, NULL, 0, entry->name, NULL, 0);
    if (size > page->room - page->length)
        return false;
    struct client_stat told = stat ? *stat : (struct client_stat){0};
    if (stat && kernel_cache_listed(&page->call->kernel, page->directory, entry->name, &told)) {
        param = entry_from_stat(page->call, &told);
        g_array_append_val(page->entered, entry->ino);
    }
    char *at = page->bytes + page->length;
    if (page->plus)
        fuse_add_direntry_plus(req, at, size, entry->name, &param, (off_t)cookie);
    else
        fuse_add_direntry(req, at, size, entry->name, &param.attr, (off_t)cookie);
    page->length += size;
    return true;
}

static void read_directory(fuse_req_t req, fuse_ino_t nodeid, size_t size, off_t offset,
                           struct fuse_file_info *info, bool plus)
{
    struct call call;
    call_begin(&call, req);
    g_autofree char *bytes = g_malloc(size);
    g_autoptr(GArray) entered = g_array_new(false, false, sizeof(uint64_t));
    struct page page = {.call = &call,
                        .directory = call_ino(&call, nodeid),
                        .plus = plus,
                        .bytes = bytes,
                        .room = size,
                        .entered = entered};
    struct listing_reader reader = {plus, add_entry, &page};
    int code = client_list(call.client, &call.caller, listing_of(&call, nodeid, info),
                           MIN((uint64_t)offset, (uint64_t)INT64_MAX), &reader);
    if (code == 0)
        call_note_read(&call, page.directory, info->flags);
    if (code < 0)
        reply_code(&call, code);
    else
        code = fuse_reply_buf(req, bytes, page.length);
    /* The kernel never forgets what it has not heard of. */
    for (guint i = 0; code < 0 && i < entered->len; i++)
        kernel_cache_forget(call.daemon->cache, g_array_index(entered, uint64_t, i), 1);
}

static void handle_readdir(fuse_req_t req, fuse_ino_t nodeid, size_t size, off_t offset,
                           struct fuse_file_info *info)
{
    read_directory(req, nodeid, size, offset, info, false);
}

static void handle_readdirplus(fuse_req_t req, fuse_ino_t nodeid, size_t size, off_t offset,
                               struct fuse_file_info *info)
{
    read_directory(req, nodeid, size, offset, info, true);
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
