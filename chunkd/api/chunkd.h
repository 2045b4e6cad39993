/* What the routes and the heartbeat of a running chunkserver share. No lower layer sees it. */
#pragma once

#include "chunkd/api/popularity.h"
#include "chunkd/api/transfers.h"
#include "chunkd/base/settings.h"
#include "chunkd/jobs/disk_keeper.h"
#include "chunkd/jobs/job_context.h"
#include "common/rpc/master_link.h"

struct chunkd {
    const struct chunkd_settings *settings;
    struct chunk_store *store;
    struct http_client *http;
    struct master_link *link;
    struct tls_keeper *keeper;
    struct terms *terms;
    uint64_t boot;          /* drawn at each start */
    struct wakeup stopping; /* stopped when the server shuts down */

    struct transfers *transfers;
    struct popularity *popularity;
    struct gatherer *gatherer;
    struct frame_unpackers *unpackers;
    struct chunkd_traffic traffic;
    struct counter refusals; /* of requests without a true grant that covers them */
    _Atomic uint64_t refusal_logged_ms;
    atomic_bool heard; /* the master answered the latest heartbeat */
    atomic_bool slow_link;

    struct job_context jobs;
    struct disk_monitor monitor;
    struct disk_keeper *disk_keeper;
};
