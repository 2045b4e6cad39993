/* What a chunk's copies add up to. Nothing here changes the census. */
#pragma once

#include "master/chunks/census/chunk_table.h"

/* The first three count hosts, not copies. */
struct tally {
    unsigned whole;     /* on live servers */
    unsigned expected;  /* whole, and on servers that are neither written off nor draining */
    unsigned confirmed; /* see copy_is_confirmed */
    unsigned racks;     /* that those of `whole` are in */
    unsigned deleting;  /* copies on live servers that are being deleted */
    unsigned present;   /* copies of any kind on live servers */
    unsigned faulty;    /* those of them that are not whole */
    bool transferring;  /* a copy is being made or mended */
    bool disputed;      /* its copies differ, and nothing tells which is right */
};

struct tally health_tally(const struct census *census, struct chunk *chunk);
enum chunk_health health_of(const struct census *census, const struct chunk *chunk,
                            const struct tally *tally);

bool chunk_is_needed(const struct chunk *chunk); /* extents point to it, or are about to */

/* A fragment has no second copy, nor is one being made, on any server that may come back. */
bool health_is_alone(const struct census *census, struct chunk *fragment);

/* The chunk has whole copies on live servers, but none in the zone of this one. */
bool health_is_distant(const struct census *census, struct chunk *chunk,
                       const struct server *server);

typedef bool (*copy_test)(const struct census *, const struct copy *);

bool copy_is_whole(const struct copy *copy); /* as far as is known */
bool copy_is_faulty(const struct copy *copy);
bool copy_is_draining(const struct census *census, const struct copy *copy); /* by server or disk */
bool copy_is_expected(const struct census *census, const struct copy *copy);

/* A live server that is here to stay has said, since it last started, that this copy is good, and
 * nobody has doubted it. Only such copies count when another is to be dropped. */
bool copy_is_confirmed(const struct census *census, const struct copy *copy);

/* The servers that a reader or a job should ask, best first. Stale copies and dead servers are
 * named only while no live server has a whole copy, since their intact slices are then all there
 * is. */
size_t health_readers(const struct census *census, struct chunk *chunk,
                      struct server *servers[CHUNK_COPIES_MAX]);
