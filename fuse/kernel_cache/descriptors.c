/* Open files, and the choice between the kernel's pages and direct_io, which lasts until close. */
#include <fcntl.h>

#include "fuse/kernel_cache/state.h"

static bool maps_direct_io(const struct kernel_cache *cache)
{
    return cache->kernel.maps_direct_io(cache->kernel.context);
}

static GList *first_link(const struct cached_inode *inode)
{
    return inode->use ? inode->use->descriptors.head : NULL;
}

bool descriptors_may_map(struct kernel_cache *cache, const struct cached_inode *inode)
{
    for (GList *link = first_link(inode); link; link = link->next) {
        const struct descriptor *descriptor = link->data;
        if (descriptor->readable && descriptor->writable &&
            (!descriptor->direct || maps_direct_io(cache)))
            return true;
    }
    return false;
}

bool descriptors_use_pages(const struct cached_inode *inode, bool to_write)
{
    for (GList *link = first_link(inode); link; link = link->next) {
        const struct descriptor *descriptor = link->data;
        if (!descriptor->direct && (descriptor->writable || !to_write))
            return true;
    }
    return false;
}

bool descriptors_have_unused_creator(const struct cached_inode *inode)
{
    for (GList *link = first_link(inode); link; link = link->next)
        if (((struct descriptor *)link->data)->unused_creator)
            return true;
    return false;
}

static bool has_appender(const struct cached_inode *inode)
{
    for (GList *link = first_link(inode); link; link = link->next)
        if (((struct descriptor *)link->data)->appending)
            return true;
    return false;
}

static bool wants_direct_io(const struct kernel_cache *cache, const struct cached_inode *inode,
                            const struct descriptor *descriptor, int flags)
{
    /* The kernel would split an append at a page's end. A file that is only written cannot be
     * mapped, and is faster without pages. */
    if (cache->all_direct || descriptor->appending || !descriptor->readable)
        return true;
    /* Pages are of no use to these, but on an older kernel direct_io would cost them mmap. */
    return maps_direct_io(cache) &&
           ((flags & O_DIRECT) || inode_is_changing(inode) || has_appender(inode));
}

static struct descriptor *attach(const struct kernel_call *call, struct cached_inode *inode,
                                 int flags)
{
    int access = flags & O_ACCMODE;
    struct descriptor *descriptor = g_new(struct descriptor, 1);
    *descriptor = (struct descriptor){.link.data = descriptor,
                                      .inode = inode_hold(inode),
                                      .readable = access != O_WRONLY,
                                      .writable = access != O_RDONLY,
                                      .appending = access != O_RDONLY && (flags & O_APPEND),
                                      .thread = call->thread};
    descriptor->direct = wants_direct_io(call->cache, inode, descriptor, flags);
    g_queue_push_tail_link(&inode->use->descriptors, &descriptor->link);
    inode->use->readers += descriptor->readable;
    inode->use->contended |= inode_is_changing(inode);
    return descriptor;
}

static void detach(struct kernel_cache *cache, struct descriptor *descriptor)
{
    struct cached_inode *inode = descriptor->inode;
    g_queue_unlink(&inode->use->descriptors, &descriptor->link);
    inode->use->readers -= descriptor->readable;
    inode_drop_hold(cache, inode);
    g_free(descriptor);
}

static struct open_mode mode_of(int flags)
{
    return (struct open_mode){.writable = (flags & O_ACCMODE) != O_RDONLY,
                              .appending = flags & O_APPEND};
}

/* The trash keeps a removed file, and the kernel may keep its inode. A file handle must not open
 * that, unless a descriptor has kept it alive. May unlock. */
static int check_not_removed(struct kernel_cache *cache, const struct cached_inode *inode)
{
    struct client_stat now;
    return inode_peek(cache, inode, &now) && now.attr.nlink == 0 ? -ESTALE : 0;
}

static int prepare_for_reading(const struct kernel_call *call, struct cached_inode *inode)
{
    struct kernel_cache *cache = call->cache;
    struct client_stat now = {0};
    /* See count_dirty_pages. */
    if (inode->attr.blockless && attributes_are_cached(inode) && descriptors_may_map(cache, inode))
        attributes_drop(cache, inode);
    if (descriptors_use_pages(inode, false))
        pages_keep_extents(cache, inode, 0);
    return pages_catch_up(cache, call->caller, inode, CATCH_UP_FOR_READS, &now);
}

int kernel_cache_open(const struct kernel_call *call, uint64_t ino, int flags,
                      struct descriptor **result)
{
    struct kernel_cache *cache = call->cache;
    struct open_mode mode = mode_of(flags);
    cache_lock(cache);
    struct cached_inode *inode = inode_find(cache, ino);
    if (!inode || inode->abandoned)
        return cache_unlock(cache, -ESTALE);
    bool needs_name = !first_link(inode) && !names_may_be_opening(inode);
    inode->attr.acl_is_last = false; /* after a read, the kernel wants the atime again */
    lasting_note_return(inode, call->thread);
    struct descriptor *descriptor = attach(call, inode, flags);
    cache_unlock(cache, 0);
    int code = client_open(cache->client, call->caller, ino, &mode, &descriptor->handle);
    cache_lock(cache);
    if (code == 0 && needs_name)
        code = check_not_removed(cache, inode);
    if (code == 0 && descriptor->readable)
        code = prepare_for_reading(call, inode);
    cache_unlock(cache, 0);
    if (code == 0)
        *result = descriptor;
    else
        kernel_cache_release(cache, descriptor);
    return code;
}

int kernel_cache_create(const struct kernel_call *call, const struct op_create *create, int flags,
                        struct client_stat *stat, struct descriptor **result)
{
    struct kernel_cache *cache = call->cache;
    struct open_mode mode = mode_of(flags);
    struct handle *handle;
    int code = client_create(cache->client, call->caller, create, stat, &mode, &handle);
    if (code < 0)
        return code;
    cache_lock(cache);
    struct cached_inode *inode = inode_find_or_add(cache, stat);
    names_enter_opened(call, inode, create, stat);
    *result = attach(call, inode, flags);
    (*result)->handle = handle;
    (*result)->unused_creator = stat->attr_ms > 0;
    if (!stat->leased || revocation_overtook(call, inode->ino))
        pages_watch(cache, inode);
    return cache_unlock(cache, 0);
}

void kernel_cache_release(struct kernel_cache *cache, struct descriptor *descriptor)
{
    struct handle *handle = descriptor->handle;
    cache_lock(cache);
    detach(cache, descriptor);
    cache_unlock(cache, 0);
    if (handle)
        client_release(cache->client, handle);
}

struct handle *descriptor_handle(const struct descriptor *descriptor)
{
    return descriptor ? descriptor->handle : NULL;
}

bool descriptor_is_direct(const struct descriptor *descriptor)
{
    return descriptor->direct;
}

void kernel_cache_after_lock(struct kernel_cache *cache, struct descriptor *descriptor,
                             pid_t thread)
{
    struct client_stat now = {0};
    cache_lock(cache);
    struct cached_inode *inode = descriptor->inode;
    if (inode_has_readers(inode)) {
        pages_catch_up(cache, NULL, inode, CATCH_UP_FOR_READS, &now);
        tries_note_return(&inode->use->pages.tries, thread);
        inode->use->locked = true;
    }
    cache_unlock(cache, 0);
}
