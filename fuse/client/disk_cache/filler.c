/* The thread that opens the cache's folder, lists it, and writes and evicts its blocks.
 *
 * Several mounts of one user may share a folder. All read it, and the one that has its flock fills
 * it. All static functions are called with the mutex, and let go of it while they use the disk. */
#include <dirent.h>
#include <fcntl.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/base/error.h"
#include "common/base/log.h"
#include "common/env/clock.h"
#include "fuse/client/disk_cache/state.h"

enum {
    RETRY_MS = 2000,
    CRAMPED_MS = 60 * 1000, /* for so long after ENOSPC the cache is smaller */
    CRAMPED_SHARE = 16,     /* by this part */
};

struct filler {
    struct disk_cache *cache;
    uint64_t retry_ms;
    uint64_t cramped_size, cramped_until_ms;
    int trouble; /* the latest that was logged */
};

static void close_home(void *home)
{
    close(((struct cache_home *)home)->folder.fd);
}

void cache_home_release(struct cache_home *home)
{
    if (home)
        g_atomic_rc_box_release_full(home, close_home);
}

static void complain(struct filler *filler, int code, const char *message)
{
    filler->cache->counts.faults++;
    if (code != filler->trouble)
        log_warning("the disk cache: %s; reads go on without it", message);
    filler->trouble = code;
}

/* Without the mutex. Others must neither read the files nor be able to put any there. */
static int open_private(const struct disk_cache *cache, struct error *error)
{
    struct stat status;
    g_mkdir_with_parents(cache->parent, 0755);
    mkdir(cache->path, 0700);
    int fd = open(cache->path, O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
    if (fd < 0)
        return error_from_errno(error, "cannot use %s", cache->path);
    if (fstat(fd, &status) == 0 && status.st_uid == geteuid() && !(status.st_mode & 077))
        return fd;
    close(fd);
    return error_set(error, -EPERM, "%s must belong to this user, with mode 700", cache->path);
}

static void list(struct disk_cache *cache)
{
    struct block_folder folder = cache->home->folder;
    pthread_mutex_unlock(&cache->mutex);
    DIR *listing = opendir(cache->path);
    bool stopping = false;
    for (const struct dirent *each; listing && !stopping && (each = readdir(listing));) {
        struct block_id id;
        uint64_t bytes;
        if (!block_file_identify(folder, each->d_name, &id, &bytes))
            continue;
        pthread_mutex_lock(&cache->mutex);
        keeping_note_size(cache->keeping, id, bytes);
        stopping = cache->stopping;
        pthread_mutex_unlock(&cache->mutex);
    }
    if (listing)
        closedir(listing);
    pthread_mutex_lock(&cache->mutex);
    cache->listed = listing && !stopping;
}

/* The folder has been removed, or its disk has failed; another may come in its place. */
static void move_out(struct disk_cache *cache)
{
    struct cache_home *home = g_steal_pointer(&cache->home);
    cache->owned = cache->listed = false;
    keeping_free(cache->keeping);
    cache->keeping = keeping_new(cache->size);
    pthread_mutex_unlock(&cache->mutex);
    cache_home_release(home);
    pthread_mutex_lock(&cache->mutex);
}

static bool is_removed(struct disk_cache *cache)
{
    struct stat status;
    int fd = cache->home->folder.fd;
    pthread_mutex_unlock(&cache->mutex);
    bool removed = fstat(fd, &status) != 0 || status.st_nlink == 0;
    pthread_mutex_lock(&cache->mutex);
    return removed;
}

/* Tries for what is missing of an open, owned and listed folder. */
static void settle_in(struct filler *filler)
{
    struct disk_cache *cache = filler->cache;
    struct error error;
    if (cache->home && is_removed(cache))
        move_out(cache);
    int fd = cache->home ? cache->home->folder.fd : -1;
    pthread_mutex_unlock(&cache->mutex);
    fd = fd >= 0 ? fd : open_private(cache, &error);
    bool owned = fd >= 0 && flock(fd, LOCK_EX | LOCK_NB) == 0;
    pthread_mutex_lock(&cache->mutex);
    if (fd < 0) {
        complain(filler, fd, error.message);
    } else if (!cache->home) {
        cache->home = g_atomic_rc_box_new(struct cache_home);
        cache->home->folder = (struct block_folder){fd, cache->cluster};
        if (!owned)
            log_info("another mount fills the disk cache %s, so this one only reads it",
                     cache->path);
    }
    cache->owned = owned;
    cache->opening = false;
    pthread_cond_broadcast(&cache->done);
    if (owned)
        list(cache);
    filler->retry_ms = clock_ms() + RETRY_MS;
}

static bool make_room(const struct filler *filler, struct block_id id, uint64_t bytes, bool forced)
{
    struct disk_cache *cache = filler->cache;
    struct block_folder folder = cache->home->folder;
    bool cramped = clock_ms() < filler->cramped_until_ms;
    uint64_t limit = cramped ? filler->cramped_size : cache->size;
    forced = forced && !cramped; /* `gfsfs warm` counts on cache_size, and must hear of less */
    struct block_id victim;
    enum verdict verdict;
    while ((verdict = keeping_judge(cache->keeping, id, bytes, limit, forced, &victim)) ==
           VERDICT_EVICT) {
        keeping_note_size(cache->keeping, victim, 0);
        pthread_mutex_unlock(&cache->mutex);
        block_file_remove(folder, victim);
        pthread_mutex_lock(&cache->mutex);
    }
    return verdict == VERDICT_TAKE;
}

static bool store(struct filler *filler, struct cache_write *write)
{
    struct disk_cache *cache = filler->cache;
    struct block_folder folder = cache->home->folder;
    struct block_id id = span_block(&write->span);
    if (!make_room(filler, id, block_file_growth(&write->span), write->forced))
        return false;
    uint64_t bytes;
    pthread_mutex_unlock(&cache->mutex);
    int code = block_file_write(folder, &write->span, write->payload, &bytes);
    pthread_mutex_lock(&cache->mutex);
    keeping_note_size(cache->keeping, id, bytes);
    if (code == 0)
        return true;
    g_autofree char *message =
        g_strdup_printf("cannot write to %s: %s", cache->path, g_strerror(-code));
    complain(filler, code, message);
    if (code == -ENOSPC || code == -EDQUOT) {
        filler->cramped_size = keeping_bytes(cache->keeping) / CRAMPED_SHARE * (CRAMPED_SHARE - 1);
        filler->cramped_until_ms = clock_ms() + CRAMPED_MS;
    } else if (code == -ENOENT || code == -EIO || code == -ESTALE) {
        move_out(cache);
    }
    return false;
}

static void carry_out(struct filler *filler, struct cache_write *write)
{
    struct disk_cache *cache = filler->cache;
    bool stored = cache->listed && store(filler, write);
    if (write->forced && !cache->listed) { /* `gfsfs warm` does not wait for the next try */
        settle_in(filler);
        stored = cache->listed && store(filler, write);
    }
    cache->write_bytes -= (size_t)write->span.count * write->span.payload;
    if (write->state == WRITE_AWAITED)
        write->state = stored ? WRITE_STORED : WRITE_FAILED;
    else
        g_free(write);
    pthread_cond_broadcast(&cache->done);
}

void *filler_run(void *context)
{
    struct filler filler = {.cache = context};
    struct disk_cache *cache = context;
    pthread_mutex_lock(&cache->mutex);
    while (!cache->stopping || cache->writes.head) {
        if (!cache->listed && !cache->stopping && clock_ms() >= filler.retry_ms) {
            settle_in(&filler);
            if (cache->listed) /* cache_size may have been lowered */
                make_room(&filler, (struct block_id){0}, 0, false);
        }
        struct cache_write *write = g_queue_pop_head(&cache->writes);
        if (!write) {
            cache->late_writes = false;
            if (!cache->stopping && cache->listed)
                pthread_cond_wait(&cache->to_write, &cache->mutex);
            else if (!cache->stopping)
                clock_wait_until(&cache->to_write, &cache->mutex, filler.retry_ms);
            continue;
        }
        carry_out(&filler, write);
    }
    cache->threads--;
    pthread_cond_broadcast(&cache->done);
    pthread_mutex_unlock(&cache->mutex);
    return NULL;
}
