/* Where a job gets the slices of one chunk: from its copies, or from the fragments of a stripe. */
#pragma once

#include "chunkd/jobs/rebuild.h"
#include "common/wire/stripe.h"

enum {
    BATCH_SLICES = 256,
    BATCH_ROOM = BATCH_SLICES + 1, /* for as many bytes that do not start a slice */
};

struct origin {
    uint64_t chunk;
    bool own; /* this server's copy comes first */
    const char **sources;
    size_t source_count;
    size_t favourite; /* the source to ask first: the last one that helped */
    uint32_t silent;  /* of a stripe: the fragments that have not answered */
};

struct batch {
    uint32_t first, count; /* in the format of the origin's chunk */
    bool have[BATCH_ROOM];
    /* From copies only: */
    uint32_t own_count;              /* of the slices that this server's copy gave */
    bool own_unreadable[BATCH_ROOM]; /* its disk failed there, perhaps only this once */
    uint8_t payload[BATCH_ROOM * SLICE_PAYLOAD_MAX];
};

/* Fetches `count` slices from `first`, within the repair rate. -E_DAMAGED only if every source has
 * answered; from copies, `have` then tells which slices came. */
int origin_fill(const struct rebuild *rebuild, struct origin *origin, struct batch *batch,
                struct error *error);

/* For bytes that a job moves without fetching them. Not 0 if the job has been stopped. */
int origin_wait_for_turn(const struct rebuild *rebuild, uint64_t bytes);

/* The same for any number of slices, a batch at a time, into `payload`. */
int origin_read(const struct rebuild *rebuild, struct origin *origin, struct batch *batch,
                uint32_t first, uint32_t count, uint8_t *payload, struct error *error);

int origin_check_stripe(const struct job_stripe *stripe, struct error *error);
