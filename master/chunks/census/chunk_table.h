/* The chunks of the census, and their copies. A chunk with three copies takes 64 bytes and its
 * place in a hash table; whatever only a few chunks need is kept elsewhere (faults.h, jobs.h). */
#pragma once

#include "master/chunks/census/servers.h"

enum copy_state {
    /* It was in the chain, or is long enough, but has not been reported sealed. It may look stale:
     *   1. The chunkserver measures the copy for a report.
     *   2. An append lands on it, and is committed.
     *   3. The report arrives, with less than the committed length.
     * So only a seal job can tell that it is stale or gone. */
    COPY_UNCONFIRMED,
    COPY_GOOD,      /* sealed at the committed length, with no known damage */
    COPY_DAMAGED,   /* some slices are bad; readers can use the rest */
    COPY_STALE,     /* shorter than the committed length */
    COPY_DIFFERENT, /* its checksums hold, but its SHA-256 is not the chunk's */
    COPY_ABSENT,    /* not there: kept only while it has a job, which may be making it */
};

struct copy {
    unsigned digest : 30; /* see chunk_digest_of; or 0 */
    /* A delete that is not, or no longer, a job of ours may have reached its server. */
    bool condemned : 1;
    bool unwanted : 1; /* its server is emptying the disk, and has no other for it */
    unsigned server : 13;
    unsigned tier : 3;    /* of that server; TIER_ANY until it is chosen or reported */
    unsigned report : 8;  /* see struct server */
    unsigned state : 3;   /* enum copy_state */
    bool busy : 1;        /* it has a job; never more than one */
    bool deleting : 1;    /* and that job deletes it */
    bool leaving : 1;     /* another is being made to take its place */
    bool doubted : 1;     /* it is to be verified */
    bool looks_short : 1; /* in its latest report */
};

enum {
    CHUNK_DIGEST_MASK = (1 << 30) - 1,
    CHUNK_INLINE_COPIES = 3,
    CHUNK_COPIES_MAX = 32,
    MOVE_FAILURES_MAX = 3,
};

/* Each kind of work has one byte of a chunk's record. */

/* Whether the copies are in order, and what is being done about it. */
struct chunk_repair {
    uint8_t health : 2;    /* enum chunk_health, as counted in the census */
    uint8_t waiting : 3;   /* 1 + the urgency at which it is queued, or 0 */
    bool chain_broken : 1; /* it is open, and must be sealed */
    bool troubled : 1;     /* see trouble_find */
    bool checking : 1;     /* fsck wants to see it as it is */
};

struct chunk_compaction {
    bool filling : 1;     /* extents are about to be pointed at it */
    bool examined : 1;    /* its extents have been looked at since it changed */
    bool kept : 1;        /* nothing has been found to merge it with since it changed */
    bool measured : 1;    /* `live` has been checked against its extents since it changed */
    bool moving : 1;      /* its live bytes are being moved, or that has just failed */
    uint8_t failures : 2; /* moves that could not read it */
    bool held : 1;        /* see holds.h */
};

/* stripes.h explains fragments, stripes and drafts. */
struct chunk_erasure {
    bool is_fragment : 1;
    bool in_draft : 1; /* it is a fragment of a draft */
    bool striped : 1;
    bool has_draft : 1;
    bool queued : 1;      /* to be encoded */
    bool failed : 1;      /* its last draft was given up */
    bool cramped : 1;     /* too few hosts had room for its fragments */
    bool copies_held : 1; /* see holds.h */
};

struct chunk {
    uint64_t id;
    uint64_t changed_at : 39; /* when its length, its live bytes or its being sealed last changed */
    /* 1 + what it can lose, as counted in the census; 0 without live bytes */
    unsigned spare_hosts : 4, spare_racks : 4;
    unsigned sole_zones : CENSUS_ZONE_BITS; /* these three: see struct chunk_whereabouts */
    bool misplaced : 1;
    bool behind : 1;
    bool in_doubt : 1; /* its files may ask for another policy: see tasks/reviewer.h */
    bool mixed : 1;    /* they ask for different ones */
    bool review_queued : 1;
    bool ragged : 1; /* as in its row: a short copy is no fault of its server */
    bool incompressible : 1;
    bool touched : 1;   /* queued for a visit */
    bool requested : 1; /* queued for an operation */
    uint32_t policy;
    unsigned born : 30; /* see chunk_age_ms */
    uint32_t length;
    uint32_t live;   /* at most `length` */
    uint32_t digest; /* of the SHA-256 that its copies agreed on, or 0 */
    uint8_t copy_count : 6;
    bool sealed : 1;
    bool digest_stored : 1;
    struct chunk_repair repair;
    struct chunk_compaction compaction;
    struct chunk_erasure erasure;
    union {
        struct copy few[CHUNK_INLINE_COPIES];
        struct copy *many;
    } copies;
};

/* Nothing points to it yet, but compaction or encoding is about to make use of it. */
static inline bool chunk_is_filling(const struct chunk *chunk)
{
    return chunk->compaction.filling || chunk->erasure.in_draft;
}

struct chunk *chunk_find(const struct census *census, uint64_t id);

/* Brings the census in step with a committed row; NULL if that was deleted. */
void chunk_update(struct census *census, uint64_t id, const struct chunk_row *row);

/* For when it is known better than the row says. It counts plain bytes: see compressed.h. */
void chunk_set_live(struct census *census, struct chunk *chunk, uint32_t live);
/* Of a new compressed chunk, whose first copy has been reported. */
void chunk_set_stored(struct census *census, struct chunk *chunk, uint32_t length);
void chunk_set_held(struct census *census, struct chunk *chunk, bool held);

void chunk_touch(struct census *census, struct chunk *chunk); /* the planner will visit it */
uint64_t chunk_disk_bytes(uint64_t id, uint64_t length);      /* that one copy takes */
uint64_t chunk_disk_bytes_at_most(uint64_t length);           /* for a chunk that has no id yet */
uint32_t chunk_digest_of(struct bytes sha256); /* 30 bits; 0 unless it has 32 bytes */
void chunk_stamp(const struct census *census, struct chunk *chunk); /* it has changed now */
void chunk_ask_review(struct census *census, struct chunk *chunk);

/* What one copy would give back if it were cleaned or deleted; 0 if that is not worth a rewrite. */
uint64_t chunk_dead_bytes(const struct chunk *chunk);
/* What `bytes` of it take in all its copies or fragments, once it is stored as its policy asks. */
uint64_t chunk_on_all_disks(const struct census *census, const struct chunk *chunk, uint64_t bytes);

/* With fewer it is repaired, and with more than the most it loses some. The two differ for a chunk
 * that is hot (heat.h), and for one that is about to be encoded: a change of policy must not begin
 * by taking more space. */
unsigned chunk_wanted_copies(const struct census *census, const struct chunk *chunk);
unsigned chunk_most_copies(const struct census *census, const struct chunk *chunk);

/* How many hosts, and how many racks, a chunk can do without. */
struct spare {
    unsigned hosts, racks;
};

/* `spare` is NULL for a chunk without live bytes. */
void chunk_set_health(struct census *census, struct chunk *chunk, enum chunk_health health,
                      const struct spare *spare);

/* How a chunk's copies stand with its policy's places, and with the zones. */
struct chunk_whereabouts {
    bool misplaced;      /* a copy is in none of the places, or it is behind */
    bool behind;         /* it lacks a copy in some zone */
    unsigned sole_zones; /* a bit for each zone without which it could not be read */
};

void chunk_set_whereabouts(struct census *census, struct chunk *chunk,
                           struct chunk_whereabouts now);

/* Up to a second too much. It counts from the first commit while the chunk is open or its policy
 * names zones, and otherwise from the last. */
uint64_t chunk_age_ms(const struct census *census, const struct chunk *chunk);

void chunk_table_free(struct census *census);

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
void copy_condemn(struct copy *copy);
void copy_set_outgoing(const struct census *census, const struct chunk *chunk, struct copy *copy,
                       bool leaving, bool deleting);

/* Its server was forgotten, or finished a full report without it. The planner removes these. */
bool copy_has_vanished(const struct census *census, const struct copy *copy);
