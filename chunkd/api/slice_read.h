/* Serving slices from this server's copy of a chunk. */
#pragma once

#include "chunkd/api/transfers.h"
#include "chunkd/grants/cover.h"
#include "chunkd/store/recut.h"
#include "common/rpc/http_server.h"

/* A GET of slices, and its exchange's `state`. */
struct slice_read {
    struct transfer_place place;
    struct geometry geometry; /* that the reader counts in; the chunk's own, or format 1 */
    uint32_t first, count;
    struct chunk_grant grant;
    struct cover cover;
    bool unpacks;                /* the slices are the plain ones of a compressed chunk */
    struct chunk_handle *handle; /* released when the exchange ends */
    uint8_t *frames;             /* freed then */
    struct read_buffer *buffer;
};

/* A file that is too short yields what it has. Takes little memory, however long the read is. */
int slice_read_serve(struct http_exchange *exchange, struct http_body *reply);
