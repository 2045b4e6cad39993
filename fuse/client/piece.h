/* The cache of chunk bytes, within `read_cache` bytes. They never change, so it needs no lease.
 * Two reads that want the same slices share one fetch. */
#pragma once

#include "fuse/client/copies.h"

struct piece {
    struct slice_range range;
    enum {
        PIECE_QUEUED,
        PIECE_LOADING,
        PIECE_READY,
        PIECE_FAILED
    } state;
    uint8_t *payload; /* once it is ready, readable without the lock */
    uint32_t references;
    bool cached;   /* in the tree */
    size_t unread; /* if not 0, it goes once this many bytes have been used */
    GList link;
};

struct pieces {
    GTree *tree;  /* by chunk, granted range and slice; none overlap in all three */
    GQueue order; /* least recently used first */
    size_t bytes;
    pthread_cond_t loaded;
    struct slice_range misses[8]; /* the latest, by reads of small files */
    uint32_t miss_count;
};

void pieces_init(struct client *client);
void pieces_free(struct client *client);

enum piece_use {
    PIECE_USE_AGAIN,
    PIECE_USE_ONCE,       /* the kernel keeps the bytes, and memory that is reused is quicker */
    PIECE_USE_SMALL_FILE, /* its neighbours may be fetched too */
};

/* Gives a reference to a ready piece that has the first slice of `wanted`. For a `small` file it
 * may fetch the neighbours too. Fails as copies_fetch does. */
int piece_get(struct client *client, const struct caller *caller, struct slice_range wanted,
              enum piece_use use, struct piece **piece);
/* The offset in the chunk at which its bytes end. */
uint64_t piece_end(const struct piece *piece);
void piece_put(struct client *client, struct piece *piece, size_t used);

/* Starts fetching whatever of the range is not here. `once`: it will be read once, in order. */
void pieces_prefetch(struct client *client, struct slice_range range, bool once);
