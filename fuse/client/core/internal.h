/* Private to this folder. */
#pragma once

#include <stdatomic.h>

#include "fuse/client/core/core.h"
#include "fuse/client/core/entry.h"
#include "fuse/client/core/jobs.h"

struct jobs {
    struct pool *pools[JOB_KINDS];
    uint32_t unfinished;
    pthread_t timer;
    pthread_cond_t wake;
    uint64_t due_ms;
};

struct threads {
    pthread_mutex_t mutex;
    atomic_bool stopping;
    struct caller background;
    struct jobs jobs;
};
