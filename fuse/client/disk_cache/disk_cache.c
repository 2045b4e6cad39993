#include "fuse/client/disk_cache/disk_cache.h"

#include <inttypes.h>
#include <string.h>
#include <unistd.h>

#include "common/base/error.h"
#include "common/base/log.h"
#include "common/env/clock.h"
#include "fuse/client/disk_cache/state.h"

enum {
    WRITE_BYTES_MAX = 16 << 20,
    CLOSE_MS = 3000,
    FORCED_PATIENCE_MS = 30000,
};

struct cache_read {
    struct span span;
    uint8_t *payload;
    enum {
        READ_QUEUED,
        READ_RUNNING,
        READ_OVER,
        READ_GIVEN_UP /* while it ran, so its thread frees it */
    } state;
    pthread_cond_t over;
    bool have[];
};

static size_t size_of(const struct span *span)
{
    return (size_t)span->count * span->payload;
}

static void read_free(struct cache_read *read)
{
    pthread_cond_destroy(&read->over);
    g_free(read->payload);
    g_free(read);
}

/* With the mutex, which it lets go of meanwhile. */
static void carry_out(struct disk_cache *cache, struct cache_read *read)
{
    struct cache_home *home = cache->home ? g_atomic_rc_box_acquire(cache->home) : NULL;
    uint32_t faults = 0;
    pthread_mutex_unlock(&cache->mutex);
    struct span part;
    for (uint32_t at = 0; home && (part = span_part(&read->span, at)).count > 0; at += part.count) {
        int code = block_file_read(home->folder, &part, read->payload + (size_t)at * part.payload,
                                   read->have + at, &faults);
        faults += code < 0 && code != -ENOENT;
    }
    cache_home_release(home);
    pthread_mutex_lock(&cache->mutex);
    cache->counts.faults += faults;
}

static void *reader_run(void *context)
{
    struct disk_cache *cache = context;
    pthread_mutex_lock(&cache->mutex);
    while (!cache->stopping) {
        struct cache_read *read = g_queue_pop_head(&cache->reads);
        if (!read) {
            pthread_cond_wait(&cache->to_read, &cache->mutex);
            continue;
        }
        read->state = READ_RUNNING;
        carry_out(cache, read);
        if (read->state == READ_GIVEN_UP) {
            cache->late_reads--;
            read_free(read);
        } else {
            read->state = READ_OVER;
            pthread_cond_signal(&read->over);
        }
    }
    cache->threads--;
    pthread_cond_broadcast(&cache->done);
    pthread_mutex_unlock(&cache->mutex);
    return NULL;
}

struct disk_cache *disk_cache_open(const char *folder, uint64_t size, uint64_t cluster)
{
    struct disk_cache *cache = g_new(struct disk_cache, 1);
    *cache = (struct disk_cache){
        .parent = g_strdup(folder),
        .path = g_strdup_printf("%s/%016" PRIx64 "-%u", folder, cluster, geteuid()),
        .size = size,
        .cluster = cluster,
        .opening = true,
        .keeping = keeping_new(size),
        .threads = CACHE_READERS + 1};
    pthread_mutex_init(&cache->mutex, NULL);
    pthread_cond_init(&cache->to_read, NULL);
    pthread_cond_init(&cache->to_write, NULL);
    pthread_cond_init(&cache->done, NULL);
    INVARIANT(pthread_create(&cache->filler, NULL, filler_run, cache) == 0);
    for (size_t i = 0; i < CACHE_READERS; i++)
        INVARIANT(pthread_create(&cache->readers[i], NULL, reader_run, cache) == 0);

    pthread_mutex_lock(&cache->mutex);
    for (uint64_t until_ms = clock_ms() + CLOSE_MS;
         cache->opening && clock_wait_until(&cache->done, &cache->mutex, until_ms);)
        continue;
    pthread_mutex_unlock(&cache->mutex);
    return cache;
}

void disk_cache_close(struct disk_cache *cache)
{
    if (!cache)
        return;
    pthread_mutex_lock(&cache->mutex);
    cache->stopping = true;
    pthread_cond_broadcast(&cache->to_read);
    pthread_cond_signal(&cache->to_write);
    for (uint64_t until_ms = clock_ms() + CLOSE_MS;
         cache->threads > 0 && clock_wait_until(&cache->done, &cache->mutex, until_ms);)
        continue;
    bool ended = cache->threads == 0;
    pthread_mutex_unlock(&cache->mutex);
    if (!ended) { /* those threads keep it, until the process exits */
        log_warning("the disk of %s does not answer", cache->path);
        return;
    }
    pthread_join(cache->filler, NULL);
    for (size_t i = 0; i < CACHE_READERS; i++)
        pthread_join(cache->readers[i], NULL);
    cache_home_release(cache->home);
    keeping_free(cache->keeping);
    pthread_cond_destroy(&cache->done);
    pthread_cond_destroy(&cache->to_write);
    pthread_cond_destroy(&cache->to_read);
    pthread_mutex_destroy(&cache->mutex);
    g_free(cache->parent);
    g_free(cache->path);
    g_free(cache);
}

/* With the mutex. NULL if the disk takes too long. */
static uint8_t *await_read(struct disk_cache *cache, const struct span *span, bool *have)
{
    struct cache_read *read = g_malloc0(sizeof *read + span->count);
    read->span = *span;
    read->payload = g_malloc(size_of(span));
    pthread_cond_init(&read->over, NULL);
    g_queue_push_tail(&cache->reads, read);
    pthread_cond_signal(&cache->to_read);
    for (uint64_t until_ms = clock_ms() + CACHE_PATIENCE_MS;
         read->state != READ_OVER && clock_wait_until(&read->over, &cache->mutex, until_ms);)
        continue;
    cache->counts.faults += read->state != READ_OVER;
    if (read->state == READ_RUNNING) {
        read->state = READ_GIVEN_UP;
        cache->late_reads++;
        return NULL;
    }
    uint8_t *payload = read->state == READ_OVER ? g_steal_pointer(&read->payload) : NULL;
    if (!payload)
        g_queue_remove(&cache->reads, read);
    memcpy(have, read->have, span->count);
    read_free(read);
    return payload;
}

uint8_t *disk_cache_read(struct disk_cache *cache, const struct span *span, bool *have)
{
    pthread_mutex_lock(&cache->mutex);
    bool likely = !cache->listed;
    struct span part;
    for (uint32_t at = 0; (part = span_part(span, at)).count > 0; at += part.count) {
        keeping_note_read(cache->keeping, &part);
        likely |= keeping_has(cache->keeping, span_block(&part));
    }
    uint8_t *payload =
        likely && cache->home && cache->late_reads == 0 ? await_read(cache, span, have) : NULL;
    for (uint32_t i = 0; i < span->count; i++)
        *(have[i] ? &cache->counts.hit_bytes : &cache->counts.miss_bytes) += span->payload;
    pthread_mutex_unlock(&cache->mutex);
    return payload ? payload : g_malloc(size_of(span));
}

/* With the mutex. A disk that is slower than the network holds a reader up once, and from then on
 * misses bytes until it has caught up. `gfsfs warm` is there to wait for it. */
static bool await_queue(struct disk_cache *cache, bool forced)
{
    uint64_t until_ms = clock_ms() + (forced ? FORCED_PATIENCE_MS : CACHE_PATIENCE_MS);
    while (cache->write_bytes >= WRITE_BYTES_MAX && (forced || !cache->late_writes) &&
           clock_wait_until(&cache->done, &cache->mutex, until_ms))
        continue;
    cache->late_writes |= cache->write_bytes >= WRITE_BYTES_MAX;
    return cache->write_bytes < WRITE_BYTES_MAX;
}

/* With the mutex. */
static bool await_write(struct disk_cache *cache, struct cache_write *write)
{
    for (uint64_t until_ms = clock_ms() + FORCED_PATIENCE_MS;
         write->state == WRITE_AWAITED && clock_wait_until(&cache->done, &cache->mutex, until_ms);)
        continue;
    bool stored = write->state == WRITE_STORED;
    if (write->state == WRITE_AWAITED)
        write->state = WRITE_UNWATCHED;
    else
        g_free(write);
    return stored;
}

bool disk_cache_write(struct disk_cache *cache, const struct span *span, const uint8_t *payload,
                      bool forced)
{
    bool taken = true;
    struct span part;
    for (uint32_t at = 0; taken && (part = span_part(span, at)).count > 0; at += part.count) {
        struct cache_write *write = g_malloc(sizeof *write + size_of(&part));
        *write =
            (struct cache_write){part, forced, .state = forced ? WRITE_AWAITED : WRITE_UNWATCHED};
        memcpy(write->payload, payload + (size_t)at * part.payload, size_of(&part));
        pthread_mutex_lock(&cache->mutex);
        taken = (cache->owned || forced) && await_queue(cache, forced);
        if (taken) {
            cache->write_bytes += size_of(&part);
            g_queue_push_tail(&cache->writes, write);
            pthread_cond_signal(&cache->to_write);
            taken = !forced || await_write(cache, write);
        } else {
            g_free(write);
        }
        pthread_mutex_unlock(&cache->mutex);
    }
    return taken;
}

struct disk_cache_counts disk_cache_count(struct disk_cache *cache)
{
    pthread_mutex_lock(&cache->mutex);
    struct disk_cache_counts counts = cache->counts;
    counts.bytes = keeping_bytes(cache->keeping);
    pthread_mutex_unlock(&cache->mutex);
    return counts;
}
