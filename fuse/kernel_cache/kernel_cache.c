/* The life of the cache, its table of inodes, and its background jobs. */
#include <sys/stat.h>
#include <unistd.h>

#include "common/env/pool.h"
#include "fuse/kernel_cache/state.h"

enum {
    CHANGING_MS = 2000 /* only speed depends on it */
};

static const struct pool_size pool_sizes[POOLS] = {
    [POOL_NOTIFY] = {32, 1024}, [POOL_EXPIRE] = {2, 32}, [POOL_WATCH] = {8, 1024}};

struct task {
    cache_job job;
    struct cached_inode *inode;
    void *argument;
};

static void use_free(struct inode_use *use)
{
    /* An unmount may drop the releases of descriptors. */
    for (GList *link; use && (link = g_queue_pop_head_link(&use->descriptors));)
        g_free(link->data);
    if (use)
        tries_clear(&use->pages.tries);
    g_free(use);
}

static void inode_free(void *data)
{
    struct cached_inode *inode = data;
    names_clear(&inode->names);
    use_free(inode->use);
    g_free(inode);
}

struct cached_inode *inode_find(struct kernel_cache *cache, uint64_t ino)
{
    return g_hash_table_lookup(cache->inodes, &ino);
}

struct cached_inode *inode_find_or_add(struct kernel_cache *cache, const struct client_stat *stat)
{
    struct cached_inode *inode = inode_find(cache, stat->attr.ino);
    if (inode)
        return inode;
    inode = g_new(struct cached_inode, 1);
    *inode = (struct cached_inode){
        .ino = stat->attr.ino,
        .version = stat->foreign_version,
        .attr.mode = stat->attr.mode,
        .size = {.low = stat->attr.size, .high = stat->attr.size, .last = stat->attr.size},
        .pages.padded_from = OFFSET_END};
    g_hash_table_insert(cache->inodes, &inode->ino, inode);
    return inode;
}

struct cached_inode *inode_hold(struct cached_inode *inode)
{
    if (!inode->use)
        inode->use = g_new0(struct inode_use, 1);
    inode->use->holds++;
    return inode;
}

void inode_drop_hold(struct kernel_cache *cache, struct cached_inode *inode)
{
    if (--inode->use->holds > 0)
        return;
    g_clear_pointer(&inode->use, use_free);
    if (inode->lookups == 0)
        g_hash_table_remove(cache->inodes, &inode->ino);
}

bool inode_peek(struct kernel_cache *cache, const struct cached_inode *inode,
                struct client_stat *now)
{
    cache_unlock(cache, 0);
    bool known = client_peek(cache->client, inode->ino, now);
    cache_lock(cache);
    return known;
}

bool inode_has_readers(const struct cached_inode *inode)
{
    return inode->use && inode->use->readers > 0;
}

void inode_note_foreign_change(struct kernel_cache *cache, struct cached_inode *inode)
{
    inode->changed_ms = clock_ms();
    if (inode->use)
        inode->use->locked = false;
    if (!inode->use || inode->use->contended)
        return;
    inode->use->contended = true;
    /* So far the kernel has had the attributes, and has not told us of reads at the end. */
    for (GList *link = inode->use->descriptors.head; link; link = link->next) {
        const struct descriptor *descriptor = link->data;
        if (!descriptor->direct && inode->pages.padded_from != OFFSET_END)
            threads_mark(cache, descriptor->thread, inode, THREAD_AT_END);
    }
}

void inode_note_version(struct kernel_cache *cache, struct cached_inode *inode,
                        const struct client_stat *stat)
{
    if (inode->version != stat->foreign_version)
        inode_note_foreign_change(cache, inode);
    inode->version = stat->foreign_version;
}

bool inode_is_changing(const struct cached_inode *inode)
{
    return inode->changed_ms && clock_ms() < inode->changed_ms + CHANGING_MS;
}

static void work(void *data, void *context)
{
    struct kernel_cache *cache = context;
    g_autofree struct task *task = data;
    cache_lock(cache);
    task->job(cache, task->inode, task->argument);
    inode_drop_hold(cache, task->inode);
    cache->jobs--;
    pthread_cond_broadcast(&cache->progress);
    cache_unlock(cache, 0);
}

bool cache_run(struct kernel_cache *cache, enum job_pool pool, cache_job job,
               struct cached_inode *inode, void *argument)
{
    if (cache->stopping)
        return false;
    struct task task = {job, inode_hold(inode), argument};
    cache->jobs++;
    pool_push(cache->pools[pool], g_memdup2(&task, sizeof task));
    return true;
}

static bool is_stopping(void *context)
{
    return ((struct kernel_cache *)context)->stopping;
}

struct kernel_cache *kernel_cache_new(const struct kernel *kernel, bool all_direct)
{
    struct kernel_cache *cache = g_new0(struct kernel_cache, 1);
    cache->kernel = *kernel;
    cache->background = (struct caller){.gone = is_stopping, .context = cache};
    cache->page_size = (uint64_t)getpagesize();
    cache->all_direct = all_direct;
    pthread_mutex_init(&cache->mutex, NULL);
    pthread_cond_init(&cache->progress, NULL);
    cache->inodes = g_hash_table_new_full(g_int64_hash, g_int64_equal, NULL, inode_free);
    for (int pool = 0; pool < POOLS; pool++)
        cache->pools[pool] = pool_new(work, cache, pool_sizes[pool]);
    revocations_init(cache);
    return cache;
}

const struct outer_cache *kernel_cache_hooks(struct kernel_cache *cache)
{
    return &cache->hooks;
}

void kernel_cache_start(struct kernel_cache *cache, struct client *client, uint64_t root)
{
    cache_lock(cache);
    cache->client = client;
    names_enter_root(
        inode_find_or_add(cache, &(struct client_stat){.attr = {root, .mode = S_IFDIR}}));
    cache_unlock(cache, 0);
}

void kernel_cache_drop_open_files(struct kernel_cache *cache)
{
    g_autoptr(GArray) open = g_array_new(false, false, sizeof(uint64_t));
    GHashTableIter iterator;
    cache_lock(cache);
    g_hash_table_iter_init(&iterator, cache->inodes);
    for (void *inode; g_hash_table_iter_next(&iterator, NULL, &inode);)
        if (inode_has_readers(inode))
            g_array_append_val(open, ((struct cached_inode *)inode)->ino);
    cache_unlock(cache, 0);
    for (guint i = 0; i < open->len; i++)
        cache->kernel.drop_pages(cache->kernel.context, g_array_index(open, uint64_t, i), 0, 0);
}

void kernel_cache_stop(struct kernel_cache *cache)
{
    cache_lock(cache);
    cache->stopping = true;
    while (cache->jobs > 0)
        pthread_cond_wait(&cache->progress, &cache->mutex);
    revocations_stir(cache);
    cache_unlock(cache, 0);
}

void kernel_cache_free(struct kernel_cache *cache)
{
    for (int pool = 0; pool < POOLS; pool++)
        pool_free(cache->pools[pool]);
    revocations_free(cache);
    threads_free(&cache->threads);
    g_hash_table_destroy(cache->inodes);
    g_free(cache);
}

struct kernel_call kernel_cache_begin(struct kernel_cache *cache, const struct caller *caller,
                                      pid_t thread, bool waits)
{
    if (waits && cache->threads.count > 0) {
        cache_lock(cache);
        threads_note_return(cache, thread);
        cache_unlock(cache, 0);
    }
    return (struct kernel_call){cache, caller, thread, cache->clock};
}
