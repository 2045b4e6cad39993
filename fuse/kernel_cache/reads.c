/* Reads and seeks. size.h says why a read into pages cannot simply end where the file does. */
#include <inttypes.h>
#include <string.h>

#include "common/base/log.h"
#include "fuse/kernel_cache/state.h"

enum {
    /* A drop that does not need this read's pages is over sooner. Only speed depends on it. */
    DROP_WAIT_MS = 2
};

enum verdict {
    ANSWER_AS_IS,
    ANSWER_SHORT,       /* and that lowers i_size */
    ANSWER_WITH_FORMER, /* go on up to i_size, with the bytes that the file had there */
    ASK_CLIENT_AGAIN,
    ASK_KERNEL_AGAIN,
    GIVE_UP,
};

struct fill {
    const struct kernel_call *call;
    struct descriptor *descriptor;
    struct cached_inode *inode;
    const struct kernel_read *request;
    struct page_read read;
    uint64_t arrived_ms;
    uint64_t end; /* of the file's own bytes in the answer */
    bool locked;  /* the answer is of a version that a lock has promised */
    bool first;   /* see tries.h */
    bool waited;
    bool former_sought;
    struct iovec former; /* of length 0 if there are none */
    enum verdict verdict;
};

static bool is_fresh(const struct fill *fill)
{
    return size_is_fresh(fill->call->cache, fill->inode, fill->call->thread, fill->read.range,
                         fill->end);
}

/*   1. A reply tells thread T that the file has shrunk to 100 bytes.
 *   2. The file grows again, and thread U reads the whole page and starts to copy it.
 *   3. T runs, and zeroes that page from byte 100 on.
 * So U's answer ends at 100 too. */
static void follow_lowering(struct fill *fill)
{
    const struct lowering *lowering = &fill->inode->size.lowering;
    uint64_t end = fill->end;
    if (lowering->state == LOWERING_NONE || lowering->size <= fill->read.range.from ||
        lowering->size >= MIN(end, fill->inode->size.high))
        return;
    fill->end = lowering->size;
    if (!is_fresh(fill))
        fill->end = end;
}

static void seek_former(struct fill *fill, uint64_t wanted)
{
    struct kernel_cache *cache = fill->call->cache;
    size_t length = wanted - fill->end;
    fill->former_sought = true;
    fill->former.iov_base = g_malloc(length);
    cache_unlock(cache, 0);
    if (client_read_former(cache->client, fill->call->caller, fill->descriptor->handle, fill->end,
                           length, fill->former.iov_base) == 0)
        fill->former.iov_len = length;
    cache_lock(cache);
}

static void await_notifications(struct fill *fill)
{
    struct kernel_cache *cache = fill->call->cache;
    const struct size_traffic *traffic = &fill->inode->use->size;
    uint64_t until_ms = clock_ms() + DROP_WAIT_MS;
    fill->waited = true;
    while ((traffic->notifying || traffic->shortening) &&
           clock_wait_until(&cache->progress, &cache->mutex, until_ms))
        continue;
}

static bool has_several_pages(const struct fill *fill)
{
    return fill->read.range.to - fill->read.range.from > fill->call->cache->page_size;
}

/* A cut from elsewhere begins with a drop. One from here leaves hollow pages that nobody has noted.
 */
static bool is_first_try(const struct fill *fill)
{
    const struct cached_inode *inode = fill->inode;
    return has_several_pages(fill) || (fill->first && !inode->use->size.changing &&
                                       inode->size.lowering.state != LOWERING_CERTAIN);
}

static enum verdict fail_first_try(struct fill *fill)
{
    /* So the thread has left its last call, and another may make the second try for it. */
    if (is_fresh(fill))
        threads_note_done(fill->call->cache, fill->call->thread, fill->inode, THREAD_DISTURBS);
    size_expect_again(fill->call, fill->inode, fill->read.range);
    tries_note_hollow(&fill->inode->use->pages.tries, cache_tick(fill->call->cache),
                      fill->read.range);
    return ASK_KERNEL_AGAIN;
}

/* No thread waits for read-ahead, so a short answer to it could disturb that thread's next read:
 *   1. i_size is 40000, and the file has 5000 bytes.
 *   2. A thread asks for read-ahead at 36864, and goes on to read the second page.
 *   3. The first is answered short, and that disturbs the second, whose padding then shows.
 * So a first try that starts past the end of the file is failed. */
static bool is_ahead_of_the_end(const struct fill *fill, uint64_t size)
{
    return is_first_try(fill) && fill->read.range.from > size;
}

/* For a read that is not fresh. */
static enum verdict judge_disturbed(struct fill *fill, uint64_t wanted)
{
    struct cached_inode *inode = fill->inode;
    /* The kernel may also skip read-ahead, as when memory is short, and the failure then shows.
     * While another mount is at work, too many pages come here to risk that. */
    bool watched = inode->use->pages.watching || inode->use->pages.watch_rests;
    if (has_several_pages(fill) || (is_first_try(fill) && !watched))
        return fail_first_try(fill);
    if (size_follows_own_short_read(fill->call, inode, fill->end) ||
        size_has_settled(fill->call, inode, fill->arrived_ms, fill->end))
        return ANSWER_SHORT;
    /* Old bytes would break the lock's promise for certain, and the padding shows only in a race.
     */
    bool seems_fresh = size_seems_fresh(fill->call, inode);
    if (fill->locked && seems_fresh)
        return ANSWER_SHORT;
    if (fill->end + fill->former.iov_len >= wanted)
        return ANSWER_WITH_FORMER;
    /* The kernel has been told this size, and has most likely taken it. */
    return fill->former_sought && seems_fresh && inode->size.last <= fill->end ? ANSWER_SHORT
                                                                               : GIVE_UP;
}

/* May unlock. */
static enum verdict judge(struct fill *fill, uint64_t end, uint64_t size)
{
    struct kernel_cache *cache = fill->call->cache;
    struct cached_inode *inode = fill->inode;
    for (;;) {
        threads_expire(cache); /* that may confirm a lowering */
        fill->end = end;
        follow_lowering(fill);
        uint64_t wanted = MIN(fill->read.range.to, inode->size.high);
        if (fill->read.outdated || (end < wanted && fill->read.overtaken))
            return ASK_CLIENT_AGAIN;
        if (fill->end >= wanted)
            return ANSWER_AS_IS;
        pages_cancel_raise(cache, inode);
        if (is_ahead_of_the_end(fill, size))
            return fail_first_try(fill);
        if (is_fresh(fill))
            return ANSWER_SHORT;
        if (!fill->waited) {
            await_notifications(fill);
            continue;
        }
        enum verdict verdict = judge_disturbed(fill, wanted);
        if (verdict != GIVE_UP)
            return verdict;
        if (fill->former_sought)
            /* As on a local filesystem, a read that races with a truncation here may see zeros. */
            return inode->size.lowering.state == LOWERING_CERTAIN ? ANSWER_AS_IS : GIVE_UP;
        seek_former(fill, wanted);
    }
}

static void note_answer(struct fill *fill, const struct client_stat *stat)
{
    struct kernel_cache *cache = fill->call->cache;
    struct cached_inode *inode = fill->inode;
    pages_note_filled(inode, fill->read.range, stat->foreign_version);
    if (fill->verdict == ANSWER_WITH_FORMER) {
        struct range *former = &inode->use->pages.former;
        inode->pages.spoilt = true;
        *former = range_span(*former, (struct range){fill->end, fill->read.range.to});
    }
    /* The thread is reading the last page anew, so it does not hold the old one. */
    if (fill->read.range.from <= inode->size.low && inode->size.low < fill->read.range.to)
        threads_note_done(cache, fill->call->thread, inode, THREAD_AT_END);
    if (fill->end < fill->read.range.to)
        inode->pages.padded_from = MIN(inode->pages.padded_from, fill->end);
    if (inode->use->contended && fill->end < fill->read.range.to)
        threads_mark(cache, fill->call->thread, inode, THREAD_AT_END);
    if (fill->verdict == ANSWER_SHORT)
        size_begin_short_read(fill->call, inode, fill->read.range, fill->end);
    if (!stat->leased || stat->foreign_version != inode->version || inode->pages.spoilt)
        pages_watch(cache, inode);
}

/* The kernel zeroes the rest of the last page in place when it lowers i_size:
 *   1. A reply tells thread T that the file has shrunk to 100 bytes, and T is slow to take it.
 *   2. Thread U gets a page with more bytes than that, and reads the old i_size.
 *   3. T zeroes the page, and U copies the zeros.
 * After a notification, T has either lowered i_size for U to see, or will ignore the reply. Later
 * replies come after a drop of the page. May unlock. */
static void void_cuts(const struct fill *fill)
{
    const struct range given = {fill->read.range.from, fill->end + fill->former.iov_len};
    if (fill->verdict != ANSWER_SHORT && size_may_be_cut(fill->call->cache, fill->inode, given))
        attributes_drop(fill->call->cache, fill->inode);
}

static void send_answer(const struct fill *fill, const struct read_result *result)
{
    struct iovec *parts = g_newa(struct iovec, (size_t)result->count + 1);
    size_t left = fill->end - fill->read.range.from;
    int count = 0;
    for (; count < result->count && left > 0; left -= parts[count++].iov_len)
        parts[count] =
            (struct iovec){result->parts[count].iov_base, MIN(result->parts[count].iov_len, left)};
    if (fill->verdict == ANSWER_WITH_FORMER)
        parts[count++] = fill->former;
    fill->request->deliver(fill->request->context, parts, count);
}

static void take_result(void *context, const struct read_result *result)
{
    struct fill *fill = context;
    struct kernel_cache *cache = fill->call->cache;
    cache_lock(cache);
    fill->locked = fill->inode->use->locked && fill->inode->version == result->stat.foreign_version;
    fill->verdict = judge(fill, fill->read.range.from + result->length, result->stat.attr.size);
    bool answered = fill->verdict <= ANSWER_WITH_FORMER;
    if (answered)
        note_answer(fill, &result->stat);
    fill->read.outdated = fill->read.overtaken = false;
    if (answered)
        void_cuts(fill);
    cache_unlock(cache, 0);
    if (answered)
        send_answer(fill, result);
    g_free(fill->former.iov_base);
    fill->former = (struct iovec){0};
    fill->former_sought = false;
}

/* Once the answer is sent, the descriptor may be released. */
static int read_into_pages(const struct kernel_call *call, struct descriptor *descriptor,
                           const struct kernel_read *request)
{
    struct kernel_cache *cache = call->cache;
    struct cached_inode *inode = descriptor->inode;
    struct fill fill = {call,
                        descriptor,
                        inode,
                        request,
                        .read = {{.data = &fill.read},
                                 .range = {request->offset, request->offset + request->length}},
                        .arrived_ms = clock_ms()};
    struct read_request ask = {request->offset, request->length, .once = true,
                               .deliver = take_result, .context = &fill};
    cache_lock(cache);
    g_queue_push_tail_link(&inode_hold(inode)->use->pages.reads, &fill.read.link);
    descriptor->thread = call->thread;
    fill.first = tries_judge(&inode->use->pages.tries, call->thread, request->offset,
                             has_several_pages(&fill));
    cache_unlock(cache, 0);
    int code;
    do
        code = client_read(cache->client, call->caller, descriptor->handle, &ask);
    while (code == 0 && fill.verdict == ASK_CLIENT_AGAIN);
    cache_lock(cache);
    if (code == 0 && fill.verdict == ANSWER_SHORT)
        size_end_short_read(cache, inode);
    if (code == 0 && fill.verdict == GIVE_UP) {
        log_warning("a read of inode %" PRIu64 " at %" PRIu64 " has raced with a truncation, and "
                    "the bytes that were cut off are not at hand",
                    inode->ino, request->offset);
        code = -EIO;
    }
    g_queue_unlink(&inode->use->pages.reads, &fill.read.link);
    inode_drop_hold(cache, inode);
    return cache_unlock(cache,
                        code == 0 && fill.verdict == ASK_KERNEL_AGAIN ? KERNEL_READ_AGAIN : code);
}

/* Has dirty pages of shared mappings written back. False if there can be none. */
static bool write_back(struct kernel_cache *cache, struct cached_inode *inode, struct range range)
{
    cache_lock(cache);
    bool dirty = range.from < range.to && pages_may_reach(cache, inode, range.from) &&
                 descriptors_may_map(cache, inode);
    if (dirty)
        pages_drop(cache, inode, range);
    cache_unlock(cache, 0);
    return dirty;
}

static void pass_on(void *context, const struct read_result *result)
{
    const struct kernel_read *request = context;
    request->deliver(request->context, result->parts, result->count);
}

int kernel_cache_read(const struct kernel_call *call, struct descriptor *descriptor,
                      const struct kernel_read *read)
{
    struct kernel_cache *cache = call->cache;
    if (read->into_pages)
        return read_into_pages(call, descriptor, read);
    /* Newer kernels do this themselves. */
    if (descriptor->direct && !cache->kernel.maps_direct_io(cache->kernel.context))
        write_back(cache, descriptor->inode,
                   (struct range){read->offset, read->offset + read->length});
    struct kernel_read copy = *read;
    return client_read(
        cache->client, call->caller, descriptor->handle,
        &(struct read_request){read->offset, read->length, .deliver = pass_on, .context = &copy});
}

/* The kernel asks us without writing dirty pages back, and they may lie in what is a hole to the
 * client. So each hole that the answer rests on is written back, until that changes nothing. */
int kernel_cache_seek(const struct kernel_call *call, struct descriptor *descriptor, bool hole,
                      uint64_t *offset)
{
    struct client *client = call->cache->client;
    for (uint64_t from = *offset, cleaned = OFFSET_END;;) {
        *offset = from;
        int code = client_seek(client, call->caller, descriptor->handle, hole, offset);
        struct range gap = {hole ? *offset : from, code == 0 ? *offset : OFFSET_END};
        if ((code < 0 && (hole || code != -ENXIO)) || gap.from == cleaned)
            return code;
        if (hole && client_seek(client, call->caller, descriptor->handle, false, &gap.to) < 0)
            gap.to = OFFSET_END;
        if (!write_back(call->cache, descriptor->inode, gap))
            return code;
        cleaned = gap.from;
    }
}
