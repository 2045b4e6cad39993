/* The jobs that look after the pages of open files when no call does. */
#include "fuse/kernel_cache/state.h"

static void purge(struct kernel_cache *cache, struct cached_inode *inode)
{
    struct page_traffic *traffic = &inode->use->pages;
    while (traffic->purging || (traffic->moving && !traffic->raise_waits))
        pthread_cond_wait(&cache->progress, &cache->mutex);
    uint64_t ticket = cache_tick(cache);
    traffic->purge_queued = false;
    traffic->purging = true;
    pages_drop(cache, inode, (struct range){0, OFFSET_END});
    traffic->purging = false;
    traffic->purged_at = ticket;
    pthread_cond_broadcast(&cache->progress);
    revocations_stir(cache);
}

static void purge_job(struct kernel_cache *cache, struct cached_inode *inode, void *unused)
{
    (void)unused;
    purge(cache, inode);
}

uint64_t pages_purge_soon(struct kernel_cache *cache, struct cached_inode *inode)
{
    if (!inode->use->pages.purge_queued)
        inode->use->pages.purge_queued = cache_run(cache, POOL_NOTIFY, purge_job, inode, NULL);
    return cache->clock;
}

/* A notification would make the kernel ignore the reply that brings it a new mode or owner, and
 * judge that call by the old ones. So a call that is due to ask gets the first turn. */
static void let_permissions_pass(struct kernel_cache *cache, struct cached_inode *inode,
                                 const struct client_stat *now)
{
    uint64_t until_ms = clock_ms() + THREAD_GRACE_MS;
    if (now->attr.size <= inode->size.low || pages_are_stale(inode, now))
        return;
    while (attributes_bring_permissions(inode, &now->attr) &&
           clock_wait_until(&cache->progress, &cache->mutex, until_ms))
        continue;
    while (threads_await(cache, inode, THREAD_RESIZES, UINT64_MAX) && clock_ms() < until_ms)
        continue;
}

/* With no pages, all that the kernel needs to hear of is growth. May unlock. */
static bool may_rest(struct kernel_cache *cache, struct cached_inode *inode)
{
    struct client_stat known;
    return inode_peek(cache, inode, &known) && known.growth_told && !known.leased &&
           known.attr.size <= inode->size.low && !pages_may_reach(cache, inode, 0) &&
           !inode->use->pages.may_have_grown;
}

static void watch_job(struct kernel_cache *cache, struct cached_inode *inode, void *unused)
{
    (void)unused;
    struct page_traffic *traffic = &inode->use->pages;
    struct backoff backoff = {0};
    while (traffic->watch_again && inode_has_readers(inode) && !cache->stopping) {
        struct client_stat now;
        uint64_t version = inode->version;
        traffic->watch_again = false;
        traffic->watch_rests = may_rest(cache, inode);
        if (traffic->watch_rests)
            continue;
        traffic->may_have_grown = false;
        cache_unlock(cache, 0);
        int code = client_watch(cache->client, &cache->background, inode->ino, &now);
        cache_lock(cache);
        if (code < 0) {
            purge(cache, inode);
            break;
        }
        traffic->may_have_grown |= !now.leased;
        let_permissions_pass(cache, inode, &now);
        pages_catch_up(cache, &cache->background, inode, CATCH_UP_IN_BACKGROUND, &now);
        if (!traffic->watch_again || inode->version != version) {
            backoff.tries = 0;
            continue;
        }
        cache_unlock(cache, 0);
        backoff_wait(&backoff, 0, &cache->background);
        cache_lock(cache);
    }
    traffic->watching = false;
}

void pages_note_growth(struct kernel_cache *cache, struct cached_inode *inode)
{
    if (!inode->use || !(inode->use->pages.watching || inode->use->pages.watch_rests))
        return;
    inode->use->pages.may_have_grown = true;
    pages_watch(cache, inode);
}

void pages_watch(struct kernel_cache *cache, struct cached_inode *inode)
{
    if (!inode_has_readers(inode))
        return;
    struct page_traffic *traffic = &inode->use->pages;
    traffic->watch_again = true;
    if (!traffic->watching)
        traffic->watching = cache_run(cache, POOL_WATCH, watch_job, inode, NULL);
}
