/* The inside of the kernel cache.
 *
 * One mutex guards all of it, and the functions of this folder's other headers are called with it
 * held. One that is marked "may unlock" needs its inode held. The client's lock comes before ours,
 * so the client is never called with ours held. */
#pragma once

#include <stdatomic.h>

#include "common/env/clock.h"
#include "fuse/kernel_cache/attributes.h"
#include "fuse/kernel_cache/kernel_cache.h"
#include "fuse/kernel_cache/lasting.h"
#include "fuse/kernel_cache/names.h"
#include "fuse/kernel_cache/pages.h"
#include "fuse/kernel_cache/size.h"
#include "fuse/kernel_cache/threads.h"

/* An inode that the kernel has. */
struct cached_inode {
    uint64_t ino;
    uint64_t lookups;    /* counted and not forgotten */
    uint64_t version;    /* the last foreign_version seen */
    uint64_t changed_ms; /* when another mount was last seen to change the bytes; or 0 */
    struct cached_names names;
    struct cached_attr attr;
    struct cached_size size;
    struct cached_pages pages;
    struct inode_use *use; /* NULL unless it is held */
    uint8_t shared_memory; /* mappings.c */
    bool abandoned;        /* an orphan that the master may have destroyed */
};

/* The part that only inodes with descriptors, calls or jobs need. */
struct inode_use {
    uint32_t holds;
    GQueue descriptors;
    uint32_t readers; /* descriptors that can bring pages in, which is all that can read */
    bool contended;   /* another mount has changed the bytes while it was held */
    bool locked;      /* a lock has been granted since the last such change */
    struct size_traffic size;
    struct page_traffic pages;
};

struct descriptor {
    GList link; /* in the inode's `descriptors` */
    struct cached_inode *inode;
    struct handle *handle;
    bool readable, writable, appending, direct;
    atomic_bool unused_creator; /* it has made the file, and no request has named it yet */
    pid_t thread;               /* the last that opened or read it */
    /* A write past the pages has failed; see attributes.c. */
    pid_t failed_thread;
    uint64_t failed_end;
};

enum job_pool {
    POOL_NOTIFY, /* waits for the kernel */
    POOL_EXPIRE, /* the same, for names that no other mount waits for */
    POOL_WATCH,  /* waits for the master */
    POOLS,
};

enum {
    LOSS_STRIPES = 1024
};

struct kernel_cache {
    /* These never change once it has started. */
    struct kernel kernel;
    struct outer_cache hooks;
    struct client *client;
    struct caller background;
    uint64_t page_size;
    bool all_direct;
    atomic_bool stopping;
    atomic_uint_fast64_t clock; /* of tickets; it rises under the mutex */

    pthread_mutex_t mutex;
    pthread_cond_t progress;
    GHashTable *inodes;
    struct threads threads;
    GQueue revocations;
    GQueue bars;         /* lasting.c keeps these two */
    uint32_t name_drops; /* unfinished jobs */
    /* When a lease was last lost on an inode whose number falls in the stripe, and on all. */
    uint64_t lost_at[LOSS_STRIPES], all_lost_at;
    struct pool *pools[POOLS];
    uint32_t jobs; /* unfinished */
};

static inline void cache_lock(struct kernel_cache *cache)
{
    pthread_mutex_lock(&cache->mutex);
}

/* Returns `code`, for use in a return statement. */
static inline int cache_unlock(struct kernel_cache *cache, int code)
{
    pthread_mutex_unlock(&cache->mutex);
    return code;
}

static inline uint64_t cache_tick(struct kernel_cache *cache)
{
    return ++cache->clock;
}

static inline uint64_t page_start(const struct kernel_cache *cache, uint64_t offset)
{
    return offset - offset % cache->page_size;
}

/* kernel_cache.c */

struct cached_inode *inode_find(struct kernel_cache *cache, uint64_t ino);
/* Counts no lookup. `stat` is what the kernel is about to hear, if the inode is new to it. */
struct cached_inode *inode_find_or_add(struct kernel_cache *cache, const struct client_stat *stat);
struct cached_inode *inode_hold(struct cached_inode *inode);
void inode_drop_hold(struct kernel_cache *cache, struct cached_inode *inode); /* may free it */
/* As client_peek. May unlock. */
bool inode_peek(struct kernel_cache *cache, const struct cached_inode *inode,
                struct client_stat *now);
bool inode_has_readers(const struct cached_inode *inode);
/* Another mount is changing the bytes, or has. */
void inode_note_foreign_change(struct kernel_cache *cache, struct cached_inode *inode);
void inode_note_version(struct kernel_cache *cache, struct cached_inode *inode,
                        const struct client_stat *stat);
/* Whether that was a moment ago, so that more is likely to follow. */
bool inode_is_changing(const struct cached_inode *inode);

/* Runs with the mutex held and the inode held. It must end soon once the cache is stopping. False
 * if it has stopped already. */
typedef void (*cache_job)(struct kernel_cache *cache, struct cached_inode *inode, void *argument);
bool cache_run(struct kernel_cache *cache, enum job_pool pool, cache_job job,
               struct cached_inode *inode, void *argument);

/* revocation.c */

void revocations_init(struct kernel_cache *cache);
void revocations_free(struct kernel_cache *cache);
/* Whether a lease that the client's answer to this call rests on may have gone since. */
bool revocation_overtook(const struct kernel_call *call, uint64_t ino);
void revocations_stir(struct kernel_cache *cache); /* may unlock */

/* descriptors.c */

/* Whether a shared mapping may have dirty pages. */
bool descriptors_may_map(struct kernel_cache *cache, const struct cached_inode *inode);
bool descriptors_have_unused_creator(const struct cached_inode *inode);
/* Whether any descriptor reads, or writes, through pages. */
bool descriptors_use_pages(const struct cached_inode *inode, bool to_write);

/* mappings.c */

void mappings_note_name(struct cached_inode *inode, const char *name);
