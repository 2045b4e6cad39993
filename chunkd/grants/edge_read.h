/* Serving a read that starts or ends in a slice which its grant covers only in part. */
#pragma once

#include "chunkd/grants/cover.h"
#include "chunkd/store/handle_cache.h"
#include "common/rpc/http_server.h"

/* A GET of slices, and its exchange's `state`. */
struct slice_read {
    struct chunk_grant grant;
    struct cover cover;
    uint32_t first, count;
    struct chunk_handle *handle; /* released when the exchange ends */
    struct edge_buffer *buffer;
};

/* Takes little memory, however long the read is. */
void edge_read_serve(struct http_exchange *exchange, struct http_body *reply);
