/* The chunks of the census, and their copies. A chunk with three copies takes 56 bytes and its
 * place in a hash table; whatever only a few chunks need is kept elsewhere (faults.h, jobs.h). */
#pragma once

#include "master/cluster/servers.h"

enum copy_state {
    /* It was in the chain, or is long enough, but has not been reported sealed. Reports from before
     * the last append may still arrive, so only a seal job can tell that it is stale or gone. */
    COPY_UNCONFIRMED,
    COPY_GOOD,      /* sealed at the committed length, with no known damage */
    COPY_DAMAGED,   /* some slices are bad; readers can use the rest */
    COPY_STALE,     /* shorter than the committed length */
    COPY_DIFFERENT, /* its checksums hold, but its SHA-256 is not the chunk's */
    COPY_ABSENT,    /* not there: kept only while it has a job, which may be making it */
};

struct copy {
    uint32_t digest; /* 32 bits of its SHA-256, or 0 */
    unsigned server : 16;
    unsigned report : 8;  /* see struct server */
    unsigned state : 3;   /* enum copy_state */
    bool busy : 1;        /* it has a job; never more than one */
    bool doomed : 1;      /* and that job deletes it */
    bool leaving : 1;     /* another is being made to take its place */
    bool doubted : 1;     /* it is to be verified */
    bool looks_short : 1; /* in its latest report */
};

enum {
    CHUNK_INLINE_COPIES = 3,
    CHUNK_COPIES_MAX = 32
};

struct chunk {
    uint64_t id;
    uint64_t changed_at : 44; /* when its length, its live bytes or its being sealed last changed */
    unsigned policy : 11;
    /* 1 + what it can lose, as counted in the census; 0 without live bytes */
    unsigned spare_hosts : 4, spare_racks : 4;
    uint32_t length;
    uint32_t live;   /* at most `length` */
    uint32_t digest; /* 32 bits of the SHA-256 that its copies agreed on, or 0 */
    uint8_t copy_count;
    unsigned health : 2;  /* enum chunk_health, as counted in the census */
    unsigned waiting : 3; /* 1 + the urgency at which it is queued, or 0 */
    bool sealed : 1;
    bool chain_broken : 1;
    bool digest_stored : 1;
    bool touched : 1;     /* queued for a visit */
    bool requested : 1;   /* queued for an operation */
    bool troubled : 1;    /* see trouble_find */
    bool filling : 1;     /* compaction is about to point extents at it */
    bool checking : 1;    /* fsck wants to see it as it is */
    bool examined : 1;    /* compaction has looked at its extents since it changed */
    bool is_fragment : 1; /* for these three, see stripes.h */
    bool striped : 1;
    bool encoding : 1; /* it has a draft */
    bool in_doubt : 1; /* its files may ask for another policy: see reviewer.h */
    bool mixed : 1;
    bool review_queued : 1;
    bool encode_queued : 1;
    bool encode_failed : 1;
    bool kept : 1; /* compaction has found nothing to merge it with since it changed */
    union {
        struct copy few[CHUNK_INLINE_COPIES];
        struct copy *many;
    } copies;
};

struct chunk *chunk_find(const struct census *census, uint64_t id);

/* Brings the census in step with a committed row; NULL if that was deleted. */
void chunk_update(struct census *census, uint64_t id, const struct chunk_row *row);

/* For when it is known better than the row says. */
void chunk_set_live(struct census *census, struct chunk *chunk, uint32_t live);

void chunk_touch(struct census *census, struct chunk *chunk);       /* the planner will visit it */
uint64_t chunk_disk_bytes(uint64_t length);                         /* that one copy takes */
uint32_t chunk_digest_of(struct bytes sha256);                      /* 0 unless it is 32 bytes */
void chunk_stamp(const struct census *census, struct chunk *chunk); /* it has changed now */
void chunk_ask_review(struct census *census, struct chunk *chunk);

/* With fewer it is repaired, and with more than the most it loses some. The two differ for a chunk
 * that is about to be encoded: a change of policy must not begin by taking more space. */
unsigned chunk_wanted_copies(const struct census *census, const struct chunk *chunk);
unsigned chunk_most_copies(const struct census *census, const struct chunk *chunk);

/* How many hosts, and how many racks, a chunk can do without. */
struct spare {
    unsigned hosts, racks;
};

/* `spare` is NULL for a chunk without live bytes. */
void chunk_set_health(struct census *census, struct chunk *chunk, enum chunk_health health,
                      const struct spare *spare);

void chunk_doubt_copies(struct chunk *chunk); /* those that pass for good will be verified */

/* Has every open chunk with `server` in its chain sealed. */
void chunks_break_chains(struct census *census, const struct server *server);

/* Pointers to copies last until one is added or removed. */
static inline struct copy *chunk_copies(struct chunk *chunk)
{
    return chunk->copy_count > CHUNK_INLINE_COPIES ? chunk->copies.many : chunk->copies.few;
}

#define FOR_EACH_COPY(each, chunk)                                                                 \
    for (struct copy *each = chunk_copies(chunk), *each##_end = (each) + (chunk)->copy_count;      \
         (each) < each##_end; (each)++)

static inline struct server *copy_server(const struct census *census, const struct copy *copy)
{
    return server_at(census, copy->server);
}

struct copy *copy_find(struct chunk *chunk, const struct server *server);
/* NULL if the chunk has too many. */
struct copy *copy_add(struct chunk *chunk, struct server *server, enum copy_state state);
void copy_remove(const struct census *census, struct chunk *chunk, struct copy *copy);
void copy_mention(struct server *server, struct copy *copy);
void copy_set_outgoing(const struct census *census, const struct chunk *chunk, struct copy *copy,
                       bool leaving, bool doomed);

/* Its server was forgotten, or finished a full report without it. The planner removes these. */
bool copy_has_vanished(const struct census *census, const struct copy *copy);
