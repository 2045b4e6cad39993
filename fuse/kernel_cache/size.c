#include "fuse/kernel_cache/inherit.h"
#include "fuse/kernel_cache/state.h"

/* In a lowering: no thread has to be waited for. */
#define NO_THREAD (-1)

static void disturb(struct kernel_cache *cache, struct cached_inode *inode)
{
    struct lowering *lowering = &inode->size.lowering;
    if (lowering->state != LOWERING_CERTAIN)
        lowering->state = LOWERING_NONE;
    if (!inode->use)
        return;
    inode->use->size.disturbed_at = cache_tick(cache);
    inode->use->size.disturbed_ms = clock_ms();
    inode->use->size.fresh_count = 0;
    inode->use->size.shortener = 0;
}

static bool is_being_disturbed(const struct cached_inode *inode)
{
    const struct size_traffic *traffic = inode->use ? &inode->use->size : NULL;
    return traffic && (traffic->notifying || traffic->shortening || traffic->changing);
}

/* Whether what the thread issues from now on comes after every disturbance that we know of. */
static bool is_undisturbed_for(struct kernel_cache *cache, const struct cached_inode *inode,
                               pid_t thread)
{
    pid_t disturber = threads_find(cache, inode, THREAD_DISTURBS);
    return !is_being_disturbed(inode) && (disturber == THREADS_NONE || disturber == thread);
}

static uint64_t largest_told(const struct cached_inode *inode)
{
    return clock_ms() < inode->size.told_ms + THREAD_GRACE_MS ? inode->size.told : 0;
}

void size_allow(struct cached_inode *inode, uint64_t size)
{
    inode->size.lowering.size = MAX(inode->size.lowering.size, size);
    if (size <= inode->size.high)
        return;
    inode->size.high = size;
    inode_update_record(inode);
    pages_note_larger_size(inode);
}

/* We cannot know when the kernel issued a request. But a thread's second comes after our reply to
 * its first, so if nothing has disturbed since, the kernel takes the second reply. */
static void expect_lowering(const struct kernel_call *call, struct cached_inode *inode,
                            uint64_t size, bool forced)
{
    struct lowering *lowering = &inode->size.lowering;
    if (!forced && lowering->state >= LOWERING_CERTAIN)
        return;
    bool repeated = lowering->state != LOWERING_NONE && call->thread &&
                    lowering->thread == call->thread && lowering->size == size;
    bool undisturbed =
        is_undisturbed_for(call->cache, inode, call->thread) && largest_told(inode) <= size;
    *lowering = (struct lowering){LOWERING_POSSIBLE, undisturbed ? call->thread : NO_THREAD, size};
    if (forced)
        *lowering = (struct lowering){LOWERING_CERTAIN, call->thread, size};
    else if (repeated && undisturbed)
        lowering->state = LOWERING_LIKELY;
    if (forced && inode->use)
        lowering->size = MAX(size, inode->use->pages.raising_to);
    if (lowering->state != LOWERING_POSSIBLE)
        threads_mark(call->cache, call->thread, inode, THREAD_CONFIRMS);
}

static struct range pending_cuts(struct kernel_cache *cache, const struct cached_inode *inode)
{
    bool pending = inode->size.cut_at > inode->size.notified_at &&
                   threads_find(cache, inode, THREAD_RESIZES) != THREADS_NONE;
    return pending ? inode->size.cuts : (struct range){0};
}

bool size_may_be_cut(struct kernel_cache *cache, const struct cached_inode *inode,
                     struct range range)
{
    return range_overlaps(pending_cuts(cache, inode), range);
}

bool size_tell(const struct kernel_call *call, struct cached_inode *inode, uint64_t size,
               bool forced)
{
    struct cached_size *known = &inode->size;
    if (!forced && known->notified_at > call->ticket)
        return false;
    if (!forced && size < known->high) {
        known->cuts = range_span(pending_cuts(call->cache, inode), (struct range){size, size + 1});
        known->cut_at = cache_tick(call->cache);
    }
    if (inode_has_readers(inode) && (size != known->low || size != known->high)) {
        threads_mark(call->cache, call->thread, inode, THREAD_RESIZES);
        pages_note_kernel_drop(inode);
    }
    size_allow(inode, size);
    known->told = MAX(largest_told(inode), size);
    known->told_ms = clock_ms();
    known->last = size;
    /* A local change that has overtaken the call has the last word in the kernel too. */
    if (!forced && known->changed_at > call->ticket)
        return true;
    known->low = forced ? size : MIN(known->low, size);
    inode_update_record(inode);
    if (size < known->high)
        expect_lowering(call, inode, size, forced);
    return true;
}

void size_confirm(struct cached_inode *inode, pid_t thread)
{
    struct lowering *lowering = &inode->size.lowering;
    if (lowering->state < LOWERING_LIKELY || lowering->thread != thread)
        return;
    if (inode->use && inode->use->size.shortening) {
        lowering->thread = NO_THREAD; /* it was read-ahead, and the reply is still on its way */
        return;
    }
    inode->size.high = MIN(inode->size.high, lowering->size);
    inode_update_record(inode);
    lowering->state = LOWERING_NONE;
}

bool size_may_disturb(struct kernel_cache *cache, const struct cached_inode *inode)
{
    return !inode->use->size.shortening &&
           threads_find(cache, inode, THREAD_SHORTENS) == THREADS_NONE;
}

static void await_short_reads(struct kernel_cache *cache, struct cached_inode *inode)
{
    while (!size_may_disturb(cache, inode))
        if (!threads_await(cache, inode, THREAD_SHORTENS, UINT64_MAX) &&
            inode->use->size.shortening)
            pthread_cond_wait(&cache->progress, &cache->mutex);
}

static void add_fresh(struct size_traffic *traffic, struct range range, pid_t thread)
{
    uint32_t slot = traffic->fresh_count++ % FRESH_RANGES;
    traffic->fresh[slot].range = range;
    traffic->fresh[slot].thread = thread;
}

struct notification size_begin_notification(struct kernel_cache *cache, struct cached_inode *inode)
{
    await_short_reads(cache, inode);
    pid_t disturber =
        is_being_disturbed(inode) ? THREADS_SEVERAL : threads_find(cache, inode, THREAD_DISTURBS);
    disturb(cache, inode);
    inode->size.told = 0; /* the kernel takes those replies before this, or not at all */
    inode->use->size.notifying++;
    return (struct notification){inode->use->size.disturbed_at, disturber};
}

void size_end_notification(struct kernel_cache *cache, struct cached_inode *inode,
                           struct notification notification, struct range dropped)
{
    struct size_traffic *traffic = &inode->use->size;
    traffic->notifying--;
    inode->size.notified_at = MAX(inode->size.notified_at, notification.ticket);
    if (traffic->disturbed_at == notification.ticket && notification.disturber != THREADS_SEVERAL &&
        dropped.from < dropped.to)
        add_fresh(traffic, dropped, notification.disturber);
    pthread_cond_broadcast(&cache->progress);
}

void size_begin_change(struct kernel_cache *cache, struct cached_inode *inode)
{
    inode->use->size.changing++;
    await_short_reads(cache, inode);
}

void size_end_change(const struct kernel_call *call, struct cached_inode *inode)
{
    disturb(call->cache, inode);
    tries_note_return(&inode->use->pages.tries, call->thread);
    inode->use->size.changing--;
    inode->size.changed_at = inode->use->size.disturbed_at;
    if (inode_has_readers(inode) && (inode->use->contended || inode->size.low != inode->size.high))
        threads_mark(call->cache, call->thread, inode, THREAD_DISTURBS);
}

void size_trust_thread(const struct kernel_call *call, struct cached_inode *inode)
{
    if (call->thread && is_undisturbed_for(call->cache, inode, call->thread))
        add_fresh(&inode->use->size, (struct range){0, OFFSET_END}, call->thread);
}

bool size_is_fresh(struct kernel_cache *cache, const struct cached_inode *inode, pid_t thread,
                   struct range read, uint64_t end)
{
    const struct size_traffic *traffic = &inode->use->size;
    /* A reply with a size up to `end` may disturb: it hides the padding just as well. */
    if (!is_undisturbed_for(cache, inode, thread) || largest_told(inode) > end)
        return false;
    for (uint32_t i = 0; i < MIN(traffic->fresh_count, (uint32_t)FRESH_RANGES); i++) {
        if ((!traffic->fresh[i].thread || traffic->fresh[i].thread == thread) &&
            range_overlaps(traffic->fresh[i].range, read))
            return true;
    }
    return false;
}

bool size_seems_fresh(const struct kernel_call *call, const struct cached_inode *inode)
{
    return !is_being_disturbed(inode) && inode->use->size.disturbed_at <= call->ticket;
}

static bool follows_every_disturbance(const struct kernel_call *call,
                                      const struct cached_inode *inode, uint64_t end)
{
    return size_seems_fresh(call, inode) && is_undisturbed_for(call->cache, inode, call->thread) &&
           largest_told(inode) <= end;
}

bool size_has_settled(const struct kernel_call *call, const struct cached_inode *inode,
                      uint64_t arrived_ms, uint64_t end)
{
    return arrived_ms >= inode->use->size.disturbed_ms + THREAD_GRACE_MS &&
           follows_every_disturbance(call, inode, end);
}

bool size_follows_own_short_read(const struct kernel_call *call, const struct cached_inode *inode,
                                 uint64_t end)
{
    return call->thread && inode->use->size.shortener == call->thread &&
           follows_every_disturbance(call, inode, end);
}

void size_expect_again(const struct kernel_call *call, struct cached_inode *inode,
                       struct range read)
{
    if (is_undisturbed_for(call->cache, inode, call->thread))
        add_fresh(&inode->use->size, read, threads_find(call->cache, inode, THREAD_DISTURBS));
}

void size_begin_short_read(const struct kernel_call *call, struct cached_inode *inode,
                           struct range read, uint64_t end)
{
    struct kernel_cache *cache = call->cache;
    /* Read-ahead lowers i_size within our reply. A single page may be a thread's own read. */
    bool ahead = read.to - read.from > cache->page_size;
    if (!ahead)
        threads_mark(cache, call->thread, inode,
                     THREAD_DISTURBS | THREAD_SHORTENS | THREAD_CONFIRMS);
    disturb(cache, inode);
    inode->use->size.shortening++;
    inode->use->size.shortener = call->thread;
    inode->size.low = MIN(inode->size.low, end);
    inode_update_record(inode);
    inode->size.lowering =
        (struct lowering){LOWERING_SHORT_READ, ahead ? NO_THREAD : call->thread, end};
}

void size_end_short_read(struct kernel_cache *cache, struct cached_inode *inode)
{
    inode->use->size.shortening--;
    size_confirm(inode, NO_THREAD);
    pthread_cond_broadcast(&cache->progress);
}
