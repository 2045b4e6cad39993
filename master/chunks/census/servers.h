/* The chunkservers of the census, and how they go from live to suspect to dead and back. */
#pragma once

#include "master/chunks/census/census.h"

enum server_state {
    SERVER_AWAITED, /* remembered from before the master started, and not late yet */
    SERVER_LIVE,
    SERVER_SUSPECT,
    SERVER_DEAD,
    SERVER_FORGOTTEN,
};

enum {
    SERVERS_MAX = (1 << 13) - 1,
    TIER_ANY = 0,
    /* With less than this a disk takes no new chunk: the longest atomic append must fit. */
    WRITER_ROOM = 2 << 20,
};

/* Only for standing.c. */
struct conduct {
    bool slow;
    uint64_t doubted_until;
    uint64_t returned_at;
    unsigned failed_transfers; /* in a row */
};

/* The disks of one server that have the same labels. */
struct tier {
    uint32_t labels[SERVER_LABELS_MAX + 1]; /* the server's, and their own */
    unsigned labels_count;
    unsigned disks; /* 0 if the server has no such tier */
    uint64_t total_bytes, free_bytes, roomiest_disk;
};

struct server {
    struct server_info info; /* first, since tables take the server for its id */
    struct arena info_arena;
    uint16_t index;
    uint32_t host, rack, zone; /* equal numbers for equal names */
    unsigned zone_bit;         /* see struct census_zones */

    enum server_state state;
    bool written_off;   /* away for so long that its copies are being replaced */
    bool draining;      /* for either of these two reasons: */
    bool drain_ordered; /* as its row has it */
    bool read_only;     /* every disk that it has in service is that, or draining */
    bool roomy;         /* its host has stranded room, if any has: see balance.h */
    bool unsaved;       /* its row in the store is out of date */
    uint64_t maintenance_until;
    struct conduct conduct;
    uint64_t unplaced; /* a chunk, or 0: see repair/drains.h */

    uint64_t heard_at;
    uint64_t boot; /* 0 until it has called this master */
    uint64_t previous_boot;
    uint64_t sequence;
    uint32_t chunk_format; /* as in its heartbeat */
    struct server_load load;
    struct disk_report *disks;
    size_t disks_count;
    struct arena disks_arena;
    uint64_t disk_ends;     /* the sum of their free bytes, up to WRITER_ROOM for each */
    uint64_t roomiest_disk; /* its free bytes */

    /* tiers.c. A tier's number is 1 more than in a disk_report, so that TIER_ANY is none. */
    struct tier tiers[1 + SERVER_TIERS_MAX];
    unsigned tiers_count;
    const char **labels; /* in `disks_arena` */
    size_t labels_count;
    uint32_t labels_hash; /* equal for servers whose tiers have the same labels */

    uint64_t peers; /* equal for the servers among which copies are evened out */
    double fill;    /* the share of their space that those have filled */

    /* Full reports are numbered, and each copy bears the number of the latest to mention it. */
    bool known;     /* it has finished one for this master */
    bool reported;  /* and one since it last started */
    bool reporting; /* one is under way */
    uint8_t report;
    uint8_t finished_report; /* a copy with an older number is not there */
    uint64_t next_page;
    uint64_t report_again_at; /* or 0: it has named a copy that could not be taken in yet */
    uint64_t mentioned;       /* copies that bear the number `report` */
    uint64_t copies;
    uint64_t stored; /* bytes of those copies */
    /* Bytes committed to it since its latest heartbeat, and between that and the one before. `load`
     * may be without either: that heartbeat was measured only after the one before had been
     * answered. */
    uint64_t appended, appended_before;
    uint64_t outgoing; /* bytes of those that are about to go */
    uint64_t dead;     /* the sum of their chunk_dead_bytes */
    /* Bytes of deleted chunks: that it has yet to be told of, and that it was told of in the answer
     * to its latest heartbeat. */
    uint64_t to_free, freeing;
    bool has_deleted; /* since `load` was measured, perhaps */

    /* jobs.c */
    GQueue jobs;
    uint32_t lane_jobs[3]; /* by enum job_lane */
    uint64_t lane_bytes[3];
    uint64_t incoming; /* bytes that its transfers will store */
    uint64_t tier_incoming[1 + SERVER_TIERS_MAX];
    uint32_t crossing_jobs; /* those of them that fetch from another zone */
    uint64_t crossing_bytes;
    uint32_t reserve_jobs; /* those that may use its reserve */
    uint64_t reserve_job_bytes;
    bool starved;            /* a job was held back because it had too many */
    struct id_queue deleted; /* chunks that are gone, and whose copies here should go */
    struct id_queue orphans; /* pairs: the time to delete, and a chunk that nobody knows */
};

static inline struct server *server_at(const struct census *census, size_t index)
{
    return g_ptr_array_index(census->servers, index);
}

struct server *server_find(const struct census *census, uint64_t id); /* forgotten ones too */

/* Adds a server as awaited, or updates it. NULL if there are too many. */
struct server *server_put(struct census *census, const struct server_info *info);
void server_free(void *pointer);

void server_set_state(struct census *census, struct server *server, enum server_state state);
void server_set_draining(struct census *census, struct server *server, bool draining);
void server_set_read_only(struct census *census, struct server *server, bool read_only);
void server_set_maintenance(struct census *census, struct server *server, uint64_t duration_ms);

bool server_takes_copies(const struct server *server);
bool server_is_member(
    const struct server *server); /* it is not forgotten, written off or draining */
bool server_has_yet_to_report(const struct server *server); /* to this master, and is not late */
bool servers_are_reporting(const struct census *census);    /* some, for the first time */
/* How much longer it may stay away before its copies are replaced. */
uint64_t server_grace_ms(const struct census *census, const struct server *server);
const char *server_state_name(const struct server *server);

/* The bytes by which it is over its share, or under it; and how far that may go unheeded. */
double server_excess(const struct server *server);
double server_margin(const struct census *census, const struct server *server);

/* Notices who has fallen silent, and sums the servers up again. */
void servers_review(struct census *census);
