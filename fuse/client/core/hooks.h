/* What a client tells its owner. */
#pragma once

#include "fuse/client/core/outer_cache.h"
#include "fuse/client/core/records.h"
#include "fuse/client/disk_cache/disk_cache.h"

/* One read from a chunkserver, or one append to it. */
struct server_use {
    const char *address;
    uint64_t chunk;
    bool append;
    uint64_t bytes;
    const char *failure; /* NULL if it worked */
};

struct client_hooks {
    const struct outer_cache *outer; /* NULL if there is none */
    /* May be NULL. It is called with the client's lock held. */
    void (*used_server)(void *context, const struct server_use *use);
    void *context;
    /* These two are NULL unless the client may have a successor. The second gives the memo of the
     * call that this thread is making, if any. */
    const struct ledger_memory *ledger;
    struct call_memo *(*memo)(void *context);
};

struct cache_counts {
    uint64_t hits, misses;
};

struct client_counters {
    uint64_t cluster, session, master_requests, chunk_reads, chunk_appends, cached_inodes,
        cached_bytes;
    uint64_t hedged_reads; /* these are not among the chunk_reads */
    uint64_t failed_reads, failed_appends, losses;
    struct cache_counts metadata, data;
    uint64_t data_bytes, buffered_bytes;
    uint64_t term;
    struct disk_cache_counts disk;
    bool connected;
};
