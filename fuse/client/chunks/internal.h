/* Private to this folder, as location.h, hedge.h, race.h and fragments.h are. */
#pragma once

#include "fuse/client/chunks/chunks.h"
#include "fuse/client/chunks/copies.h"
#include "fuse/client/chunks/grant.h"
#include "fuse/client/chunks/hedge.h"
#include "fuse/client/chunks/piece.h"

struct copies {
    uint32_t reader;       /* as in struct chunk_read */
    GHashTable *servers;   /* id to struct server; never removed, so pointers stay valid */
    GHashTable *locations; /* chunk id to struct location */
    GHashTable *failing;   /* address to struct failure_note */
    struct hedging hedging;
    struct frame_unpackers *unpackers;
    uint32_t reports; /* of damage, and questions about locations, on their way */
};

struct pieces {
    GTree *tree;  /* by chunk, granted range and slice; none overlap in all three */
    GQueue order; /* least recently used first */
    size_t bytes;
    pthread_cond_t loaded;
    struct slice_range misses[8]; /* the latest, by reads of small files */
    uint32_t miss_count;
};

struct grants {
    struct read_grant *all; /* NULL if the token is confined */
    uint64_t refusals;      /* by chunkservers, so far */
};

struct chunks {
    struct core *core;
    struct session *session;

    struct copies copies;
    struct pieces pieces;
    struct grants grants;
    struct disk_cache *disk; /* may be NULL; set before the first read */
};

void copies_init(struct chunks *chunks);
void copies_free(struct chunks *chunks);
void pieces_init(struct chunks *chunks);
void pieces_free(struct chunks *chunks);
