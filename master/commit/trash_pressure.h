/* What writers that find the chunkservers full share with the task that empties the trash.
 * Thread-safe. */
#pragma once

#include <stdatomic.h>

#include "master/store/store.h"

/* Set the first two, and zero the rest. */
struct trash_pressure {
    struct store *store;
    /* False with a backup window, within which no chunk may go: discarding would free nothing in
     * time. */
    bool can_make_room;
    _Atomic uint64_t settled_ms; /* until then, space is on its way back */
    atomic_bool refused;         /* a writer has found no room */
};

/* Whether a writer that finds the chunkservers full should wait for the trash to make room. */
bool trash_pressure_promises_room(struct trash_pressure *pressure);
