#include "chunkd/store/handle_cache.h"

#include <sys/resource.h>
#include <unistd.h>

enum {
    READ_HANDLES_MAX = 4096,
};

struct handle_cache {
    size_t limit;
    pthread_mutex_t lock; /* guards the rest */
    GHashTable *handles;  /* &id -> struct chunk_handle, with a reference */
    GQueue recent;        /* the latest first */
};

struct handle_cache *handle_cache_new(void)
{
    struct rlimit files;
    INVARIANT(getrlimit(RLIMIT_NOFILE, &files) == 0);
    struct handle_cache *cache = g_new(struct handle_cache, 1);
    *cache = (struct handle_cache){.limit = MIN(files.rlim_cur / 4, READ_HANDLES_MAX),
                                   .lock = PTHREAD_MUTEX_INITIALIZER,
                                   .handles = g_hash_table_new(g_int64_hash, g_int64_equal)};
    return cache;
}

void handle_cache_free(struct handle_cache *cache)
{
    handle_cache_drop_disk(cache, NULL);
    g_hash_table_destroy(cache->handles);
    pthread_mutex_destroy(&cache->lock);
    g_free(cache);
}

void chunk_handle_release(struct chunk_handle *handle)
{
    if (!handle || --handle->references > 0)
        return;
    close(handle->fd);
    disk_let_go(handle->disk);
    range_set_clear(&handle->claimed);
    range_set_clear(&handle->acknowledged);
    range_set_clear(&handle->confirmed);
    checksum_table_clear(&handle->checksums);
    pthread_mutex_destroy(&handle->flush_lock);
    g_free(handle);
}

struct chunk_handle *handle_cache_find(struct handle_cache *cache, uint64_t id)
{
    pthread_mutex_lock(&cache->lock);
    struct chunk_handle *handle = g_hash_table_lookup(cache->handles, &id);
    if (handle)
        handle->references++;
    if (handle && !handle->growing) {
        g_queue_unlink(&cache->recent, &handle->link);
        g_queue_push_head_link(&cache->recent, &handle->link);
    }
    pthread_mutex_unlock(&cache->lock);
    return handle;
}

/* The caller releases it after unlocking, because closing a deleted file is slow. */
static struct chunk_handle *detach(struct handle_cache *cache, struct chunk_handle *handle)
{
    if (!handle)
        return NULL;
    if (!handle->growing)
        g_queue_unlink(&cache->recent, &handle->link);
    handle->growing = false;
    g_hash_table_remove(cache->handles, &handle->id);
    return handle;
}

struct chunk_handle *handle_cache_add(struct handle_cache *cache, uint64_t id, struct disk *disk,
                                      int fd, bool growing)
{
    struct chunk_handle *handle = g_new(struct chunk_handle, 1);
    *handle = (struct chunk_handle){.id = id,
                                    .fd = fd,
                                    .disk = disk,
                                    .references = 2,
                                    .link.data = handle,
                                    .growing = growing,
                                    .flush_lock = PTHREAD_MUTEX_INITIALIZER};
    disk_hold(disk);
    pthread_mutex_lock(&cache->lock);
    struct chunk_handle *old = g_hash_table_lookup(cache->handles, &id);
    if (!old && cache->recent.length >= cache->limit)
        old = g_queue_peek_tail(&cache->recent);
    detach(cache, old);
    g_hash_table_insert(cache->handles, &handle->id, handle);
    if (!growing)
        g_queue_push_head_link(&cache->recent, &handle->link);
    pthread_mutex_unlock(&cache->lock);
    chunk_handle_release(old);
    return handle;
}

void handle_cache_drop(struct handle_cache *cache, uint64_t id)
{
    pthread_mutex_lock(&cache->lock);
    struct chunk_handle *handle = detach(cache, g_hash_table_lookup(cache->handles, &id));
    pthread_mutex_unlock(&cache->lock);
    chunk_handle_release(handle);
}

/* A NULL disk stands for all. */
void handle_cache_drop_disk(struct handle_cache *cache, const struct disk *disk)
{
    GSList *dropped = NULL;
    pthread_mutex_lock(&cache->lock);
    GList *all = g_hash_table_get_values(cache->handles);
    for (GList *each = all; each; each = each->next)
        if (!disk || ((struct chunk_handle *)each->data)->disk == disk)
            dropped = g_slist_prepend(dropped, detach(cache, each->data));
    pthread_mutex_unlock(&cache->lock);
    g_list_free(all);
    g_slist_free_full(dropped, (GDestroyNotify)chunk_handle_release);
}
