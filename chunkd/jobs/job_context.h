/* What jobs may touch of a running chunkserver. */
#pragma once

#include "chunkd/base/machine.h"
#include "chunkd/grants/terms.h"
#include "chunkd/store/chunk_store.h"
#include "common/rpc/http_client.h"

/* The pointers never change, and the rest is atomic. */
struct job_context {
    struct chunk_store *store;
    struct http_client *http;
    struct terms *terms;
    struct wakeup *stopping;
    struct chunkd_traffic *traffic;

    _Atomic uint64_t repair_rate; /* as the master last told; 0 until then */
    _Atomic uint64_t zone_rate;   /* likewise */
    atomic_bool hurried;          /* room is short, so no job yields */
    struct counter done, failed;
};
