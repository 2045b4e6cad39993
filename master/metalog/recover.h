/* Makes a data folder from the metalog that the chunkservers keep. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#include "common/base/error.h"

struct recover_request {
    const char *path;        /* empty or missing */
    const char *listen;      /* where the chunkservers look for their master */
    const char *credentials; /* the file of the first admin's */
    bool accept_loss;        /* take the newest copy on offer, even if there may be a newer one */
};

/* Those of the lost master's settings that the metalog tells. */
struct former_settings {
    uint64_t copies, trash_time_ms;
};

/* Waits until it has the newest copy, or until SIGTERM or SIGINT. It logs what it waits for, and up
 * to which time it has got. */
int recover_run(const struct recover_request *request, struct former_settings *former,
                struct error *error);
