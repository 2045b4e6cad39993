/* Local calls that change a file's bytes. The kernel raises i_size by itself after each of them. */
#include "fuse/kernel_cache/inherit.h"
#include "fuse/kernel_cache/state.h"

static int pass_on(const struct kernel_call *call, struct descriptor *descriptor,
                   const struct write_request *request)
{
    cache_unlock(call->cache, 0);
    int code = client_write(call->cache->client, call->caller, descriptor->handle, request);
    cache_lock(call->cache);
    return code;
}

static void note_end(struct cached_inode *inode, uint64_t end)
{
    size_allow(inode, end);
    inode->size.low = MAX(inode->size.low, end);
    inode_update_record(inode);
}

/* Whether i_size is above the end of the file, or may be, and from where on. Without a lease the
 * client may have yet to hear of a cut. May unlock. */
static bool needs_short_read(struct kernel_cache *cache, struct cached_inode *inode, uint64_t *from)
{
    struct client_stat now;
    if (!inode_has_readers(inode) ||
        (!inode->use->contended && inode->size.low == inode->size.high) ||
        !inode_peek(cache, inode, &now))
        return false;
    *from = now.leased ? now.attr.size : 0;
    return *from < inode->size.high;
}

/* Drops [from, OFFSET_END) but for the page at `spared`. */
static void drop_around(struct kernel_cache *cache, struct cached_inode *inode, uint64_t from,
                        uint64_t spared)
{
    if (page_start(cache, from) < spared)
        pages_drop(cache, inode, (struct range){from, spared});
    pages_drop(cache, inode, (struct range){MAX(from, spared + cache->page_size), OFFSET_END});
}

/* The write disturbs the inode. For the writer's next read to be fresh, its earlier read-ahead must
 * be over. None of that is for the write's last page, which may be locked until our reply. */
static void finish_write(const struct kernel_call *call, struct cached_inode *inode, uint64_t end)
{
    uint64_t from;
    bool cut = needs_short_read(call->cache, inode, &from);
    if (cut) {
        uint64_t last = page_start(call->cache, end - 1);
        drop_around(call->cache, inode, from, last);
        tries_note_hollow(&inode->use->pages.tries, cache_tick(call->cache),
                          (struct range){last, last + call->cache->page_size});
    }
    size_end_change(call, inode);
    if (cut)
        size_trust_thread(call, inode);
}

static bool was_refilled(const struct page_traffic *traffic, struct range range)
{
    for (uint32_t i = 0; i < MIN(traffic->refill_count, (uint32_t)REFILLS); i++) {
        const struct range *refill = &traffic->refills[i];
        if (MAX(refill->from, range.from) < MIN(refill->to, range.to))
            return true;
    }
    return false;
}

/* The kernel keeps the write's last page locked until our reply, if that page was not filled. */
static void drop_under_write(struct kernel_cache *cache, struct cached_inode *inode,
                             struct range range, uint64_t write_end, bool last_is_filled)
{
    uint64_t last = page_start(cache, write_end - 1);
    if (range.from < last)
        pages_drop(cache, inode, (struct range){range.from, MIN(range.to, last)});
    if (range.to > last && last_is_filled)
        pages_drop_or_follow(cache, inode, (struct range){last, write_end});
}

/* The kernel changes the pages first, and tells us afterwards:
 *   1. write(2) copies into a page. If it starts past i_size, Linux 7 also zeroes the gap.
 *   2. We drop that page, or raise i_size, and a read fills the page again without the write.
 *   3. The WRITE reaches us.
 * Writes take turns, so only the first after a drop can have been at step 1. */
static void mend_refills(struct kernel_cache *cache, struct cached_inode *inode, struct range write)
{
    struct page_traffic *traffic = &inode->use->pages;
    if (!traffic->dropped_since_write)
        return;
    struct range touched = {MIN(write.from, traffic->low_before_drop), write.to};
    struct range last = {page_start(cache, write.to - 1), write.to};
    if (was_refilled(traffic, touched))
        drop_under_write(cache, inode, touched, write.to, was_refilled(traffic, last));
    traffic->dropped_since_write = traffic->dropping > 0 || pages_are_busy(inode);
    traffic->refill_count = 0;
}

/* Until the watcher has a lease, we cannot say which version the write's pages are of. It would
 * drop them, perhaps across the writer's next read, so they go now. */
static void note_written(struct kernel_cache *cache, struct cached_inode *inode, struct range write)
{
    struct page_traffic *traffic = &inode->use->pages;
    if ((traffic->watching || traffic->watch_rests) && !pages_may_reach(cache, inode, 0)) {
        drop_under_write(cache, inode, write, write.to,
                         write.from + cache->page_size <= write.to &&
                             write.to == page_start(cache, write.to));
        return;
    }
    bool dropped = traffic->dropped_since_write;
    traffic->dropped_since_write = false; /* these pages are no refill */
    pages_note_filled(inode, write, inode->pages.end ? inode->pages.version : inode->version);
    traffic->dropped_since_write = dropped;
}

/* A write that starts past i_size makes a hole of the gap. Another mount may have filled it. */
static int write_through_pages(const struct kernel_call *call, struct descriptor *descriptor,
                               const struct write_request *request)
{
    struct kernel_cache *cache = call->cache;
    struct cached_inode *inode = descriptor->inode;
    struct range write = {request->offset, request->offset + request->length};
    struct range gap = {inode->size.low, write.from};
    bool false_hole = gap.from < gap.to && pages_may_reach(cache, inode, gap.from) &&
                      !attributes_are_in_step(cache, inode);
    int code = pass_on(call, descriptor, request);
    pages_outdate_reads(inode, write);
    if (code == 0)
        note_end(inode, write.to);
    if (false_hole) {
        bool shares_page = page_start(cache, gap.from) == page_start(cache, write.to - 1);
        bool filled = inode->pages.end > gap.from || inode->use->pages.dropping;
        if (!shares_page || filled)
            pages_expose(cache, inode, gap.from);
        drop_under_write(cache, inode, gap, write.to, shares_page && filled);
    }
    mend_refills(cache, inode, write);
    note_written(cache, inode, write);
    return code;
}

static int write_past_pages(const struct kernel_call *call, struct descriptor *descriptor,
                            const struct write_request *request)
{
    struct kernel_cache *cache = call->cache;
    struct cached_inode *inode = descriptor->inode;
    uint64_t end = request->offset + request->length;
    struct range changed = {request->offset, end};
    /* Before Linux 6.6, a dirty page would be written back after us, over our bytes. */
    if (!request->append && pages_may_reach(cache, inode, changed.from) &&
        descriptors_may_map(cache, inode))
        pages_drop(cache, inode, changed);
    int code = pass_on(call, descriptor, request);
    if (request->append || end > inode->size.low)
        changed = (struct range){MIN(MIN(changed.from, inode->size.low), inode->pages.padded_from),
                                 OFFSET_END};
    pages_outdate_reads(inode, changed);
    if (code == 0) {
        note_end(inode, end);
    } else {
        descriptor->failed_thread = call->thread;
        descriptor->failed_end = end;
    }
    if (pages_may_reach(cache, inode, changed.from) && inode_has_readers(inode))
        pages_drop(cache, inode, changed);
    else if (pages_may_reach(cache, inode, changed.from))
        inode->pages.spoilt = true;
    if (request->unprivileged)
        attributes_drop_privileged(cache, inode);
    return code;
}

/* A mapping cannot extend a file, and what only we have put into its pages must not be stored. */
static int write_back(const struct kernel_call *call, struct descriptor *descriptor,
                      const struct write_request *request)
{
    const struct inode_use *use = descriptor->inode->use;
    const struct range exposed = use->pages.exposed, former = use->pages.former;
    const uint8_t *bytes = request->data;
    uint64_t end = request->offset + request->length;
    struct client_stat now;
    if (use->contended && inode_peek(call->cache, descriptor->inode, &now))
        end = MIN(end, now.attr.size);
    int code = 0;
    for (uint64_t from = request->offset, to; code == 0 && from < end; from = to + 1) {
        for (to = exposed.to || former.to ? from : end; to < end; to++)
            if (range_contains(former, to) ||
                (range_contains(exposed, to) && !bytes[to - request->offset]))
                break;
        struct write_request part = *request;
        part.offset = from;
        part.data = bytes + (from - request->offset);
        part.length = to - from;
        code = part.length ? pass_on(call, descriptor, &part) : 0;
    }
    return code;
}

/* A write may put such bytes inside the file. The watcher is about to drop them, but it may be too
 * late for the writer's next call. */
static void drop_former(struct kernel_cache *cache, struct cached_inode *inode)
{
    if (inode->use->pages.former.to)
        pages_drop_or_follow(cache, inode, (struct range){0, OFFSET_END});
}

int kernel_cache_write(const struct kernel_call *call, struct descriptor *descriptor,
                       enum write_path path, const struct write_request *request)
{
    struct kernel_cache *cache = call->cache;
    struct cached_inode *inode = descriptor->inode;
    cache_lock(cache);
    /* A drop may be waiting for this one, so it must wait for no drop. */
    if (path == WRITE_BACK)
        return cache_unlock(cache, write_back(call, descriptor, request));
    size_begin_change(cache, inode);
    int code = path == WRITE_THROUGH_PAGES ? write_through_pages(call, descriptor, request)
                                           : write_past_pages(call, descriptor, request);
    drop_former(cache, inode);
    finish_write(call, inode, request->offset + request->length);
    return cache_unlock(cache, code);
}

/* These calls lock no page, so i_size can be raised in good order before the kernel does it. `end`
 * is what it would raise it to. */
static int finish_range_call(const struct kernel_call *call, struct cached_inode *inode, int code,
                             uint64_t end)
{
    struct kernel_cache *cache = call->cache;
    struct client_stat now;
    cache_lock(cache);
    if (code == 0 && inode_has_readers(inode))
        pages_catch_up(cache, NULL, inode, CATCH_UP_FOR_CHANGE, &now);
    if (code == 0)
        note_end(inode, end);
    size_end_change(call, inode);
    if (code == 0)
        size_trust_thread(call, inode);
    return cache_unlock(cache, code);
}

static void begin_range_call(struct kernel_cache *cache, struct cached_inode *inode)
{
    cache_lock(cache);
    size_begin_change(cache, inode);
    cache_unlock(cache, 0);
}

int kernel_cache_fallocate(const struct kernel_call *call, struct descriptor *descriptor,
                           const struct op_fallocate *fallocate)
{
    begin_range_call(call->cache, descriptor->inode);
    int code = client_fallocate(call->cache->client, call->caller, descriptor->handle, fallocate);
    return finish_range_call(call, descriptor->inode, code,
                             fallocate->keep_size ? 0 : fallocate->offset + fallocate->length);
}

int kernel_cache_clone(const struct kernel_call *call, struct descriptor *source,
                       struct descriptor *target, const struct op_clone *clone, uint64_t *done)
{
    *done = 0;
    begin_range_call(call->cache, target->inode);
    int code = client_clone(call->cache->client, call->caller, source->handle, target->handle,
                            clone, done);
    return finish_range_call(call, target->inode, code, *done ? clone->offset + *done : 0);
}
