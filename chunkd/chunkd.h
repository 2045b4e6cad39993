/* What the parts of a running chunkserver share. */
#pragma once

#include "chunkd/grants/terms.h"
#include "chunkd/machine.h"
#include "chunkd/store/chunk_store.h"
#include "common/rpc/http_client.h"

struct chunkd {
    const struct chunkd_settings *settings;
    struct chunk_store *store;
    struct http_client *http;
    struct tls_keeper *keeper;
    struct terms *terms;
    uint64_t boot;        /* drawn at each start */
    struct bell stopping; /* stopped when the server shuts down */

    _Atomic uint32_t transfers; /* reads and appends under way */
    struct chunkd_traffic traffic;
    struct counter jobs_done, jobs_failed;
    struct counter refusals; /* of requests without a true grant that covers them */
    _Atomic uint64_t refusal_logged_ms;
    atomic_bool heard; /* the master answered the latest heartbeat */

    _Atomic uint64_t watching_since_ms; /* on clock_ms; 0 while the watch rests: see patrol.h */

    /* As the master last told; 0 until then. */
    _Atomic uint64_t heartbeat_interval_ms;
    _Atomic uint64_t scrub_interval_ms;
    _Atomic uint64_t repair_rate;
};
