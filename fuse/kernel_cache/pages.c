#include "fuse/kernel_cache/inherit.h"
#include "fuse/kernel_cache/state.h"

enum {
    KEEP_EXTENTS_MS = 1000
};

void pages_note_filled(struct cached_inode *inode, struct range range, uint64_t version)
{
    struct cached_pages *pages = &inode->pages;
    struct page_traffic *traffic = &inode->use->pages;
    if (pages->end == 0)
        pages->version = version;
    pages->spoilt |= pages->version != version;
    pages->end = MAX(pages->end, range.to);
    if (traffic->dropped_since_write)
        traffic->refills[traffic->refill_count++ % REFILLS] = range;
}

void pages_note_larger_size(struct cached_inode *inode)
{
    for (GList *link = inode->use ? inode->use->pages.reads.head : NULL; link; link = link->next)
        ((struct page_read *)link->data)->overtaken = true;
}

void pages_note_kernel_drop(struct cached_inode *inode)
{
    struct page_traffic *traffic = &inode->use->pages;
    if (traffic->dropped_since_write || !descriptors_use_pages(inode, true))
        return;
    traffic->dropped_since_write = true;
    traffic->low_before_drop = inode->size.low;
    traffic->refill_count = 0;
}

void pages_outdate_reads(struct cached_inode *inode, struct range range)
{
    for (GList *link = inode->use ? inode->use->pages.reads.head : NULL; link; link = link->next) {
        struct page_read *read = link->data;
        read->outdated |= range_overlaps(read->range, range);
    }
}

bool pages_may_reach(const struct kernel_cache *cache, const struct cached_inode *inode,
                     uint64_t offset)
{
    return inode->pages.end > page_start(cache, offset) ||
           (inode->use && inode->use->pages.dropping);
}

bool pages_are_busy(const struct cached_inode *inode)
{
    return inode->use->pages.moving || inode->use->pages.purging;
}

bool pages_are_stale(const struct cached_inode *inode, const struct client_stat *now)
{
    const struct cached_pages *pages = &inode->pages;
    return pages->end > 0 && (pages->spoilt || pages->version != now->foreign_version);
}

/* A read that is answered from now on counts its pages anew, whether or not the drop takes them. */
static void forget_pages(struct kernel_cache *cache, struct cached_inode *inode, struct range range)
{
    struct cached_pages *pages = &inode->pages;
    struct page_traffic *traffic = &inode->use->pages;
    uint64_t from = page_start(cache, range.from);
    pages_note_kernel_drop(inode);
    for (uint32_t i = 0; i < MIN(traffic->refill_count, (uint32_t)REFILLS); i++) {
        struct range *refill = &traffic->refills[i];
        if (from < refill->to && refill->to <= range.to)
            refill->to = MAX(refill->from, from);
    }
    if (range.to != OFFSET_END)
        return;
    pages->end = MIN(pages->end, from);
    pages->spoilt &= pages->end > 0;
    if (pages->padded_from >= from)
        pages->padded_from = OFFSET_END;
}

void pages_drop(struct kernel_cache *cache, struct cached_inode *inode, struct range range)
{
    struct notification notification = size_begin_notification(cache, inode);
    forget_pages(cache, inode, range);
    inode->use->pages.dropping++;
    cache_unlock(cache, 0);
    cache->kernel.drop_pages(cache->kernel.context, inode->ino, range.from,
                             range.to == OFFSET_END ? 0 : range.to - range.from);
    cache_lock(cache);
    if (--inode->use->pages.dropping == 0 && !inode->use->pages.raise_sent)
        inode->use->pages.exposed = (struct range){0};
    if (!inode->pages.spoilt && !inode->use->pages.dropping)
        inode->use->pages.former = (struct range){0};
    if (range.to == OFFSET_END)
        tries_note_drop(&inode->use->pages.tries, page_start(cache, range.from),
                        notification.ticket);
    size_end_notification(cache, inode, notification, range);
}

void pages_expose(struct kernel_cache *cache, struct cached_inode *inode, uint64_t from)
{
    struct range *exposed = &inode->use->pages.exposed;
    if (exposed->from == exposed->to)
        *exposed = (struct range){from, page_start(cache, from + cache->page_size - 1)};
}

struct late_drop {
    struct range range;
    bool done;
};

static void drop_job(struct kernel_cache *cache, struct cached_inode *inode, void *argument)
{
    struct late_drop *drop = argument;
    pages_drop(cache, inode, drop->range);
    drop->done = true;
    g_rc_box_release(drop);
}

void pages_drop_or_follow(struct kernel_cache *cache, struct cached_inode *inode,
                          struct range range)
{
    struct late_drop *drop = g_rc_box_new0(struct late_drop);
    uint64_t until_ms = clock_ms() + THREAD_GRACE_MS;
    drop->range = range;
    if (cache_run(cache, POOL_NOTIFY, drop_job, inode, drop)) {
        g_rc_box_acquire(drop);
        while (!drop->done && clock_wait_until(&cache->progress, &cache->mutex, until_ms))
            continue;
    }
    g_rc_box_release(drop);
}

void pages_cancel_raise(struct kernel_cache *cache, struct cached_inode *inode)
{
    if (!inode->use || inode->use->pages.raise_sent || !inode->use->pages.raising_to)
        return;
    inode->use->pages.raising_to = 0;
    pthread_cond_broadcast(&cache->progress);
}

/* The padded page has left the cache, but a reader may have taken it just before:
 *   1. read(2) finds the page, and is preempted.
 *   2. We drop the page, and raise i_size.
 *   3. read(2) looks at i_size, and copies the padding.
 * So those who may be at step 1 are waited for. False if the raise was called off. */
static bool raise_size(struct kernel_cache *cache, struct cached_inode *inode, enum catch_up why)
{
    struct page_traffic *traffic = &inode->use->pages;
    uint64_t size = traffic->raising_to, dropped_at = cache_tick(cache);
    traffic->raise_waits = true;
    pthread_cond_broadcast(&cache->progress);
    while (traffic->raising_to && why != CATCH_UP_FOR_CHANGE &&
           threads_await(cache, inode, THREAD_AT_END | THREAD_RESIZES, dropped_at))
        continue;
    traffic->raise_waits = false;
    while (traffic->purging)
        pthread_cond_wait(&cache->progress, &cache->mutex);
    struct notification notification = size_begin_notification(cache, inode);
    traffic->raise_sent = traffic->raising_to != 0;
    uint64_t old_end = MIN(inode->size.low, size - 1);
    bool sent = traffic->raise_sent;
    if (sent) {
        pages_expose(cache, inode, inode->size.low);
        inode->size.low = MAX(inode->size.low, size); /* a truncation may yet lower it */
        cache_unlock(cache, 0);
        cache->kernel.raise_size(cache->kernel.context, inode->ino, size);
        cache_lock(cache);
        inode_update_record(inode);
    }
    size_end_notification(cache, inode, notification, (struct range){0});
    traffic->raise_sent = false;
    /* That has left an empty last page. And a write may have zeroed the old one: see writes.c. */
    if (sent)
        pages_drop(cache, inode,
                   (struct range){descriptors_may_map(cache, inode) ? old_end : size - 1, size});
    return sent;
}

static bool blocks_short_reads(struct kernel_cache *cache, const struct cached_inode *inode,
                               enum catch_up why, uint64_t size)
{
    if (why == CATCH_UP_FOR_REPLY || size >= inode->size.high)
        return false;
    /* The recall has seen to it, unless the file has changed without one. */
    if (why == CATCH_UP_IN_BACKGROUND)
        return !inode->use->locked && inode->size.told > size;
    return !size_is_fresh(cache, inode, 0, (struct range){size, size + 1}, size) ||
           !size_is_fresh(cache, inode, 0, (struct range){OFFSET_END - 1, OFFSET_END}, size);
}

/* False if it has to start over. */
static bool move(struct kernel_cache *cache, struct cached_inode *inode, enum catch_up why,
                 struct client_stat *now)
{
    struct page_traffic *traffic = &inode->use->pages;
    /* Set from the start, so that a truncation can call off a size that it has made too large. */
    traffic->raising_to = 1;
    traffic->raise_in_background = why == CATCH_UP_IN_BACKGROUND;
    bool known = inode_peek(cache, inode, now);
    if (!known || !traffic->raising_to)
        return !known;
    inode_learn_version(inode, now->foreign_version);
    inode_note_version(cache, inode, now);
    uint64_t size = now->attr.size;
    bool grown = size > inode->size.low;
    traffic->raising_to = grown ? size : 0;
    if (grown)
        size_allow(inode, size);
    if (pages_are_stale(inode, now) || blocks_short_reads(cache, inode, why, size))
        pages_drop(cache, inode, (struct range){0, OFFSET_END});
    else if (grown)
        pages_drop(cache, inode,
                   (struct range){MIN(inode->size.low, inode->pages.padded_from), OFFSET_END});
    return !grown || raise_size(cache, inode, why);
}

void pages_keep_extents(struct kernel_cache *cache, struct cached_inode *inode, uint64_t from)
{
    if (!inode->use->contended)
        return;
    struct caller caller = cache->background;
    caller.deadline_ms = clock_ms() + KEEP_EXTENTS_MS;
    cache_unlock(cache, 0);
    client_keep_extents(cache->client, &caller, inode->ino, from);
    cache_lock(cache);
}

int pages_catch_up(struct kernel_cache *cache, const struct caller *caller,
                   struct cached_inode *inode, enum catch_up why, struct client_stat *now)
{
    struct page_traffic *traffic = &inode->use->pages;
    uint64_t checked_ms = 0;
    int code = 0;
    if (descriptors_use_pages(inode, false) || pages_may_reach(cache, inode, 0))
        pages_keep_extents(cache, inode, inode->size.low);
    while (code == 0 && pages_are_busy(inode))
        code = caller_wait(caller, &cache->progress, &cache->mutex, &checked_ms);
    if (code < 0)
        return code;
    traffic->moving = true;
    bool done;
    do
        done = move(cache, inode, why, now);
    while (!done && why != CATCH_UP_IN_BACKGROUND);
    traffic->raising_to = 0;
    traffic->moving = false;
    pthread_cond_broadcast(&cache->progress);
    if (!done || !now->leased)
        pages_watch(cache, inode);
    return 0;
}
