/* The census: which chunkservers there are, and which of them hold which chunks.
 *
 * It is plain state, with no lock, socket, store or clock. Heartbeats (reports.h) and committed
 * rows (chunk_table.h) change it, and the planner (planner.h) turns it into jobs and operations.
 *
 * 1. Its time runs only while the master does, so a paused master sees no server fall silent.
 * 2. No function does more than a bounded amount of work. What concerns all chunks, such as the
 * loss of a server, only asks for a survey, which the planner makes a shard at a time.
 * 3. A copy is dropped only while enough others are confirmed: see health.h. */
#pragma once

#include "common/wire/places.h"
#include "master/chunks/census/cluster_settings.h"
#include "master/chunks/census/id_queue.h"
#include "master/chunks/census/record_pool.h"
#include "master/store/holds.h"

#define CHUNK_FORMAT "%016" G_GINT64_MODIFIER "x"

enum {
    CENSUS_SHARDS = 2048,
    CENSUS_FAULTS = 32,
    CENSUS_ZONE_BITS = 8,
};

enum chunk_health {
    HEALTH_OK,
    HEALTH_DEGRADED,
    HEALTH_DAMAGED,
    HEALTH_MISSING,
    HEALTH_COUNT
};

/* The order in which chunks get their transfers. */
enum urgency {
    URGENCY_LAST_COPY,
    URGENCY_TWO_COPIES,
    URGENCY_MORE_COPIES,
    URGENCY_REPLACE, /* redundant already: drain and compaction */
    URGENCY_MOVE,    /* for balance or for a better spread */
    URGENCY_COUNT
};

struct agreed_digest {
    uint64_t chunk;
    uint8_t sha256[32];
};

struct encoding_pause {
    uint64_t until;
    uint32_t failures; /* in a row */
};

/* pressure.h explains these. Times are the census's. */
struct pressure {
    uint64_t free;         /* for sure, at the latest review */
    uint64_t preallocated; /* the room that is kept for fallocate, and so is not free */
    uint64_t least, goal;  /* to be free: for the writers' sake, and at leisure */
    uint64_t pressed_until;
    uint64_t waited_until;             /* writers count as waiting until then */
    uint64_t wanted;                   /* the most that one of them needs */
    uint64_t withheld, withheld_until; /* see pressure_note_withheld */
    uint64_t progress_at;              /* when room last came back, or they began to wait */

    /* The cleaner's: */
    uint64_t moves;    /* that are under way */
    uint64_t searches; /* for victims, that it has begun */
    bool exhausted;
    uint64_t exhausted_by, exhausted_at; /* see pressure_note_exhaustion */
    uint64_t stuck_until;                /* until then, no full server is waited for */
};

/* balance.h explains these. */
struct balance {
    uint32_t roomy_hosts; /* that have stranded room */
    uint64_t surveys;     /* that have been begun for waiting writers */
    uint64_t surveyed_at; /* the census's `changes` when the last one began */
    uint32_t shards_left; /* of that one */
};

/* holds.h explains these. */
struct census_holds {
    struct hold_list list;
    GHashTable *chunks; /* of which something is held, by id */
    uint64_t bytes;     /* that those take on all disks */
    bool in_the_way;    /* a writer has found that no other room is coming */
    unsigned beginning; /* backups that may have added their holds, and have yet to narrow them */
};

/* The chunks of one shard that are behind: see zones.h. Times are in cluster time. */
struct backlog {
    uint32_t chunks;
    uint64_t oldest_ms, due_ms; /* the least of theirs, or of some that have caught up since */
    /* Likewise for those that need one zone, by its bit; 0 without any. */
    uint64_t sole_since_ms[CENSUS_ZONE_BITS];
};

struct census_zones {
    uint32_t numbers[CENSUS_ZONE_BITS]; /* by bit; any further zones share the last */
    unsigned count;
    uint64_t sole_bytes[CENSUS_ZONE_BITS];
    uint64_t behind_bytes;
    struct backlog backlogs[CENSUS_SHARDS];
};

struct census {
    struct cluster_settings settings; /* with the bounds between them enforced */
    uint64_t now;                     /* milliseconds that the master has run, from 1 */
    uint64_t time_offset;             /* from `now` to cluster time, as lately measured */
    GRand *random;

    /* servers.c */
    GPtrArray *servers;           /* struct server, by index; none is ever removed */
    GHashTable *servers_by_id;    /* forgotten ones too */
    GHashTable *domains;          /* a host, rack, zone or label -> its number, from 1 */
    uint32_t unreported;          /* servers of whose copies we know nothing; `loading` is one */
    uint32_t unknown;             /* those of them that repair still waits for */
    uint32_t away;                /* servers that are not live */
    uint32_t racks, zones;        /* that can take copies */
    uint32_t hosts, member_hosts; /* that can; and that are not draining or written off */
    uint32_t member_zones;        /* likewise the second */
    uint64_t most_free, most_traffic;
    uint64_t chunk_bytes;        /* of new chunks: `chunk_size`, or less on small servers */
    bool unbalanced;             /* a server is too far from its `fill` */
    uint64_t orphans_kept_until; /* after a restore, a newer store may yet turn up */
    uint64_t gathering_until;    /* more servers are probably about to call */
    uint64_t joined_at;          /* when a server last finished its first report after being away */

    struct cluster_pace pace; /* standing.c */
    bool many_fail;           /* likewise */
    uint64_t chains_due;      /* chains.c */

    /* places.c */
    GPtrArray *place_lists;         /* struct place_list or NULL, by the number of its row */
    bool labels_named, zones_named; /* by the policy of some chunk */

    struct census_zones by_zone; /* zones.c */

    /* heat.c */
    GHashTable *heat; /* by chunk id */
    uint64_t heat_due;

    /* chunk_format.c */
    uint32_t chunk_format; /* the newest that chunks may have; 0 while that is 1 */

    /* chunk_table.c */
    bool loading;                      /* the store has chunks that are not here yet */
    GHashTable *shards[CENSUS_SHARDS]; /* sets of struct chunk; NULL until needed */
    struct record_pool chunk_records, fragment_records, compressed_records;
    GHashTable *open_chunks;
    GHashTable *troubles; /* struct trouble, by chunk id */
    struct chunk_counts counts;
    uint64_t empty_bytes; /* the part of counts.stored_bytes in chunks with no live bytes */
    /* On all disks: the dead bytes that can be freed, and those in chunks that can go now. */
    uint64_t reclaimable_bytes, emptied_bytes;
    uint64_t changes;              /* rises with whatever may give the cleaner something to do */
    bool adding_chunk;             /* compaction is committing a new one */
    uint64_t health[HEALTH_COUNT]; /* chunks, as of their latest visits */
    uint64_t written_at;           /* when a mount last committed bytes */
    uint64_t mixed;                /* chunks whose files have different policies */
    uint64_t misfits;              /* see chunk_is_misfit */
    uint64_t needing_hosts[FRAGMENTS_MAX + 1]; /* chunks with live bytes, by their policies */
    uint64_t spare_hosts[CHAIN_MAX + 1], spare_racks[CHAIN_MAX + 1]; /* by those fields of theirs */
    struct id_queue to_review;

    /* stripes.c and encoding.c */
    GHashTable *stripes, *drafts; /* struct stripe, by the id of its whole */
    uint64_t encoding_bytes;      /* of the chunks that have drafts */
    struct encoding_pause first_tries, retries;
    bool more_to_encode; /* a survey found more than it could queue */

    /* planner.c */
    struct id_queue touched;
    struct id_queue waiting[URGENCY_COUNT];
    uint32_t next_shard;
    uint32_t shards_left;   /* in this survey */
    uint32_t shards_unsure; /* until `health` is true again */
    uint64_t next_survey;
    bool more_moves; /* a survey found more moves than it could queue */

    struct pressure pressure;
    struct balance balance;
    struct census_holds holds;

    /* Operations that the planner wants. */
    struct id_queue to_seal;
    struct id_queue to_delete;
    struct id_queue to_encode;
    struct id_queue to_switch;
    GArray *to_record; /* struct agreed_digest */

    /* jobs.c */
    GHashTable *jobs; /* struct pending_job, by id */
    uint64_t next_job;
    uint64_t changed, secured; /* log positions: of the latest change, and see metalog_secured */
    struct work_counts work;

    /* faults.c */
    GQueue faults; /* the latest few, oldest first */
    uint64_t log_second;
    uint32_t log_lines; /* in that second */
};

struct census *census_new(const struct cluster_settings *settings, uint64_t seed);
/* Takes the settings that are live. They may be read only with the lock. */
void census_configure(struct census *census, const struct cluster_settings *settings);
void census_free(struct census *census);

/* Has every chunk looked at again. With `unsure`, the counts of health are void until then. */
void census_survey(struct census *census, bool unsure);

uint64_t census_cluster_time(const struct census *census); /* in milliseconds */
/* The number of a host, rack, zone or label: `kind` is one of these words. */
uint32_t census_domain(struct census *census, const char *kind, const char *name);
size_t census_shard_of(uint64_t chunk);

bool census_is_repair_waiting(const struct census *census);
uint64_t census_chunk_capacity(const struct census *census);
unsigned census_widest_policy(const struct census *census); /* in hosts; at least `copies` */

/* For tables whose keys are, or start with, a uint64_t. */
guint census_hash_id(const void *id);
