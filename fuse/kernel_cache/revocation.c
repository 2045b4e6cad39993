/* The client's hooks: letting go of what a lease covered, so that it can go back to the master. */
#include "fuse/kernel_cache/state.h"

enum {
    RETRY_MS = 1,
    /* A drop waits for reads of the file, and those may be waiting for a chunkserver. The other
     * mount is not held up longer than this; the pages then go as soon as they can. */
    PURGE_WAIT_MS = 1000,
};

/* What one inode still has to lose. */
struct debt {
    uint64_t ino;
    bool attr, pages, lasting;
    uint64_t purge_ticket, purge_until_ms; /* 0 until the purge has been started */
    uint64_t names_until_ms;
};

struct revocation {
    GList link;
    GArray *debts;
};

bool revocation_overtook(const struct kernel_call *call, uint64_t ino)
{
    const struct kernel_cache *cache = call->cache;
    return MAX(cache->lost_at[ino % LOSS_STRIPES], cache->all_lost_at) > call->ticket;
}

void revocations_stir(struct kernel_cache *cache)
{
    if (!cache->revocations.head)
        return;
    cache_unlock(cache, 0);
    client_stir(cache->client);
    cache_lock(cache);
}

static void add_debt(struct kernel_cache *cache, struct cached_inode *inode,
                     const struct lease_loss *loss, GArray **debts)
{
    struct debt debt = {.ino = inode->ino};
    if (loss->lease & LEASE_READ) {
        /* By a lasting name, getxattr finds a cached ACL whether or not there are attributes. */
        debt.attr = attributes_are_cached(inode) || inode->names.lasting;
        if (loss->recalled)
            inode->names.recalled_ms = clock_ms();
        /* Even with no pages: the drop also makes the reads that follow it fresh. */
        debt.pages = loss->data && inode_has_readers(inode) &&
                     (pages_may_reach(cache, inode, 0) || inode->use->pages.reads.head ||
                      descriptors_use_pages(inode, false));
        if (loss->data)
            inode_note_foreign_change(cache, inode);
        if (inode->use && inode->use->pages.raise_in_background)
            pages_cancel_raise(cache, inode);
        pages_watch(cache, inode);
    }
    /* Without a recall, brief names are left to expire: dropping one detaches what is mounted on
     * it. */
    if ((loss->lease & LEASE_NAME) && loss->recalled)
        names_recall(cache, inode);
    if ((loss->lease & LEASE_NAME) && inode->names.until_ms > clock_ms())
        debt.names_until_ms = inode->names.until_ms;
    debt.lasting = (loss->lease & LEASE_NAME) && lasting_revoke(cache, inode, loss);
    if (!debt.attr && !debt.pages && !debt.lasting && !debt.names_until_ms)
        return;
    if (!*debts)
        *debts = g_array_new(FALSE, FALSE, sizeof debt);
    g_array_append_val(*debts, debt);
}

static struct revocation *revoke_lease(void *context, const struct lease_loss *loss)
{
    struct kernel_cache *cache = context;
    struct revocation *revocation = NULL;
    GArray *debts = NULL;
    cache_lock(cache);
    *(loss->ino ? &cache->lost_at[loss->ino % LOSS_STRIPES] : &cache->all_lost_at) =
        cache_tick(cache);
    void *inode = inode_find(cache, loss->ino);
    if (inode)
        add_debt(cache, inode, loss, &debts);
    GHashTableIter iterator;
    g_hash_table_iter_init(&iterator, cache->inodes);
    while (!loss->ino && g_hash_table_iter_next(&iterator, NULL, &inode))
        add_debt(cache, inode, loss, &debts);
    if (debts) {
        revocation = g_new(struct revocation, 1);
        *revocation = (struct revocation){{.data = revocation}, debts};
        g_queue_push_tail_link(&cache->revocations, &revocation->link);
    }
    cache_unlock(cache, 0);
    return revocation;
}

/* Returns as `advance` does. May unlock. */
static uint64_t settle(struct kernel_cache *cache, struct cached_inode *inode, struct debt *debt)
{
    if (debt->attr && (!size_may_disturb(cache, inode) || !attributes_drop(cache, inode)))
        return clock_ms() + RETRY_MS;
    debt->attr = false;
    uint64_t now = clock_ms();
    if (debt->pages && !debt->purge_until_ms) {
        debt->purge_ticket = pages_purge_soon(cache, inode);
        debt->purge_until_ms = now + PURGE_WAIT_MS;
    }
    if (debt->pages && inode_has_readers(inode) && now < debt->purge_until_ms &&
        inode->use->pages.purged_at <= debt->purge_ticket)
        return debt->purge_until_ms;
    uint64_t again_ms = debt->lasting ? lasting_settle(cache, inode) : REVOCATION_DONE;
    if (again_ms != REVOCATION_DONE)
        return again_ms;
    debt->lasting = false;
    uint64_t names_until_ms = MIN(debt->names_until_ms, inode->names.until_ms);
    return now < names_until_ms ? names_until_ms : REVOCATION_DONE;
}

static void revocation_free(struct kernel_cache *cache, struct revocation *revocation)
{
    g_queue_unlink(&cache->revocations, &revocation->link);
    g_array_free(revocation->debts, TRUE);
    g_free(revocation);
}

static uint64_t advance(void *context, struct revocation *revocation)
{
    struct kernel_cache *cache = context;
    uint64_t soonest_ms = UINT64_MAX;
    cache_lock(cache);
    for (guint i = revocation->debts->len; i-- > 0;) {
        struct debt *debt = &g_array_index(revocation->debts, struct debt, i);
        struct cached_inode *inode = cache->stopping ? NULL : inode_find(cache, debt->ino);
        uint64_t again_ms = REVOCATION_DONE;
        if (inode) {
            again_ms = settle(cache, inode_hold(inode), debt);
            inode_drop_hold(cache, inode);
        }
        if (again_ms == REVOCATION_DONE)
            g_array_remove_index_fast(revocation->debts, i);
        else
            soonest_ms = MIN(soonest_ms, again_ms);
    }
    if (revocation->debts->len == 0) {
        revocation_free(cache, revocation);
        soonest_ms = REVOCATION_DONE;
    }
    cache_unlock(cache, 0);
    return soonest_ms;
}

static void distrust_readers(struct kernel_cache *cache, struct cached_inode *inode)
{
    if (!inode_has_readers(inode))
        return;
    pages_outdate_reads(inode, (struct range){0, OFFSET_END});
    pages_purge_soon(cache, inode);
    pages_watch(cache, inode);
}

static void distrust(void *context, uint64_t ino)
{
    struct kernel_cache *cache = context;
    cache_lock(cache);
    void *value;
    struct cached_inode *inode = inode_find(cache, ino);
    if (inode) {
        inode->pages.spoilt = inode->pages.end > 0;
        distrust_readers(cache, inode);
    }
    GHashTableIter iterator;
    g_hash_table_iter_init(&iterator, cache->inodes);
    while (!ino && g_hash_table_iter_next(&iterator, NULL, &value))
        distrust_readers(cache, value);
    cache_unlock(cache, 0);
}

static bool abandon(void *context, uint64_t ino)
{
    struct kernel_cache *cache = context;
    cache_lock(cache);
    struct cached_inode *inode = inode_find(cache, ino);
    bool wanted = inode && !inode->abandoned &&
                  (names_may_be_opening(inode) || (inode->use && inode->use->descriptors.head));
    if (inode && !wanted)
        inode->abandoned = true;
    return cache_unlock(cache, !wanted);
}

static void revive(void *context)
{
    struct kernel_cache *cache = context;
    GHashTableIter iterator;
    cache_lock(cache);
    g_hash_table_iter_init(&iterator, cache->inodes);
    for (void *inode; g_hash_table_iter_next(&iterator, NULL, &inode);)
        ((struct cached_inode *)inode)->abandoned = false;
    cache_unlock(cache, 0);
}

static void watch(void *context, uint64_t ino)
{
    struct kernel_cache *cache = context;
    cache_lock(cache);
    struct cached_inode *inode = inode_find(cache, ino);
    if (inode)
        pages_note_growth(cache, inode);
    cache_unlock(cache, 0);
}

void revocations_init(struct kernel_cache *cache)
{
    cache->hooks =
        (struct outer_cache){cache, revoke_lease, advance, distrust, abandon, revive, watch};
}

void revocations_free(struct kernel_cache *cache)
{
    while (cache->revocations.head)
        revocation_free(cache, cache->revocations.head->data);
}
