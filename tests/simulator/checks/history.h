/* The model of the promises, for anything that holds one value at a time: a block, a name, a mode.
 *
 * A read may show any change that had begun when the read ended, unless a change that came after it
 * had been promised when the read began. A change whose call failed, or never returned, may take
 * effect at any later time. */
#pragma once

#include "tests/simulator/checks/witness.h"

struct change {
    uint64_t value;
    struct witness *maker; /* NULL for what is there at first */
    uint64_t began;
    /* NEVER until then. The first two hold unless the mount dies, or reports a loss. */
    uint64_t accepted; /* its own mount must show it */
    uint64_t shared;   /* every mount must */
    uint64_t durable;  /* whatever happens */
};

struct change *change_begin(struct witness *maker, uint64_t value); /* lasts for the run */
void change_accept(struct change *change);
void change_share(struct change *change);
void change_make_durable(struct change *change);
void change_withdraw(struct change *change); /* it is known to have had no effect */

/* Zeroed, it holds the value 0. */
struct history {
    GSList *changes; /* the latest first */
};

void history_add(struct history *history, struct change *change);

struct sighting {
    const struct witness *reader; /* NULL for a snapshot */
    uint64_t began, ended;
    const char *what; /* such as "block 3 of /a" */
    uint64_t value;
};

/* Fails the run unless the promises allow it. */
void history_check(const struct history *history, const struct sighting *sighting);
/* The values that the promises allow, as uint64_t, whatever `sighting->value` is. */
GArray *history_allowed(const struct history *history, const struct sighting *sighting);
