/* A background process's place in systemd's shutdown.
 *
 * A process is born in the unit of whoever ran the command, such as a login session, and would be
 * stopped with all else in it. In a scope of its own it has an order among the other units. */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

#include "common/base/error.h"

struct scope {
    const char *kind; /* the unit is gfsfs-KIND-PID.scope */
    const char *description;
    uint64_t stop_ms; /* from SIGTERM to SIGKILL */
    /* Units that stop after it, and before it. Both lists end with NULL. */
    const char *const *after, *const *before;
    pid_t child; /* moves too, unless it is 0. The scope then outlasts a kill for lack of memory. */
    bool leaves_service; /* it also moves out of a service, and then stops after that */
};

/* Moves this process, and so its later children. Does nothing without systemd, for an ordinary
 * user, in a private mount namespace, or in a service that watches the processes it leaves. */
int scope_enter(const struct scope *scope, struct error *error);
