/* The server of a master that has no store to serve from. It takes the chunkservers' offers of the
 * metalog, and turns all other calls away as busy. One thread at a time.
 *
 * Without keys it checks no token and has no certificate. So nothing that it is told may be
 * believed, but frames that open. */
#pragma once

#include "common/wire/messages.h"

struct intake;

int intake_open(const char *listen, uint64_t cluster, struct intake **intake, struct error *error);
void intake_close(struct intake *intake);
const char *intake_address(const struct intake *intake);

/* What a chunkserver of the cluster has said last. */
struct offer {
    uint64_t server;
    struct metalog_point kept;
    uint64_t position, secured;
    uint64_t heard_ms;
    bool refused; /* see intake_refuse */
};

struct offers {
    struct offer *items;
    size_t items_count;
    const struct offer *best; /* the newest file that is on offer and not refused, or NULL */
    uint64_t first_ms;        /* when the first offer came, also of another cluster; or 0 */
    uint64_t stranger;        /* that other cluster, or 0 */
};

/* Waits a moment, and lists them. -EINTR once SIGTERM or SIGINT has come. */
int intake_look(struct intake *intake, struct arena *arena, struct offers *offers,
                struct error *error);
/* That file is of no use, until its server tells of another end. */
void intake_refuse(struct intake *intake, const struct offer *offer);

typedef int (*intake_visitor)(void *context, const struct metalog_frame *frame,
                              struct error *error);

/* Has each frame of the offered file visited, in order. Returns the visitor's error, -EINTR, or
 * -EAGAIN if the chunkserver has stopped sending that file. */
int intake_fetch(struct intake *intake, const struct offer *offer, intake_visitor visit,
                 void *context, struct error *error);
