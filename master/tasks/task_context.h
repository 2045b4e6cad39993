/* What the leader's background work may touch. It never changes while a task runs. */
#pragma once

#include "master/commit/committer.h"

struct task_context {
    struct store *store;
    struct journal *journal;
    struct sessions *sessions;
    struct cluster *cluster;
    struct committer *committer;
    _Atomic uint64_t trash_time_ms;
    uint64_t heartbeat_interval_ms;
};
