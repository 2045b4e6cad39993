/* What copies.c knows of chunks and servers, and shares with race.c and fragments.c. */
#pragma once

#include "common/rpc/chunk_transfer.h"
#include "fuse/client/chunks/hedge.h"

struct chunks;

enum {
    MOST_COPIES = 2 * CHAIN_MAX
};

struct server {
    uint64_t id;
    char address[ADDRESS_MAX];
    char *zone;
    uint32_t distance;      /* 0 this host, 1 this rack, 2 this zone, 3 elsewhere */
    uint32_t round_trip_us; /* 0 until it is known */
    uint32_t recheck_ms;    /* after so long without a read, one finds out if it is still far */
    uint64_t asked_ms;
    uint32_t reads;            /* of ours, under way */
    uint64_t suspect_until_ms; /* the master's word holds for a while, or until its next */
    struct lag lag;
};

struct location {
    uint64_t chunk, length;
    size_t count;
    struct server *servers[MOST_COPIES];
    bool preferred[MOST_COPIES]; /* that copy is on the first tier of its policy */
    bool lost;                   /* it has no servers, and waiting will bring none */
    bool partial;                /* a server that is away may have a further copy */
    uint32_t coding;             /* 0 unless it is encoded */
    uint64_t learned_ms;         /* from the master; 0 for a chain */
    uint64_t fragments[];        /* each has a location of its own; not in a copy of this struct */
};

/* Removes and returns the copy to try next: healthy, then in this zone, then on the first tier,
 * then near, then idle, then in rotation. */
struct server *location_take_best(struct chunks *chunks, struct location *left,
                                  uint32_t first_slice);
uint32_t location_least_round_trip_us(const struct location *location); /* 0 if none is known */
bool location_is_doubtful(struct chunks *chunks, const struct server *server);

/* Asks the master again, in the background: reads must go on while it is away. */
void location_refresh(struct chunks *chunks, uint64_t chunk);

/* Around each read from a server. A `hedge` is one that is made only because another is slow. The
 * second notes and reports a failure, and returns 0, -E_DAMAGED, -E_UNREACHABLE, or the code of a
 * caller that has stopped waiting. -ECANCELED is the outcome of a read that was overtaken. */
void location_begin_read(struct chunks *chunks, struct server *server, struct chunk_read *read,
                         bool hedge);
int location_end_read(struct chunks *chunks, struct server *server, const struct chunk_read *read,
                      const struct chunk_outcome *outcome);
