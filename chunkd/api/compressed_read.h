/* Serving the plain bytes of a compressed chunk: as frames, which the reader unpacks, or as slices
 * of format 1 for a mount of release 0.1.0. Any server can do so for one that is encoded. */
#pragma once

#include "chunkd/api/slice_read.h"

/* The exchange's `state` is a struct slice_read. A chunk that is too short yields what it has. */
int compressed_read_serve(struct http_exchange *exchange, struct http_body *reply);
