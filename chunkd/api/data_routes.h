/* The serving side of common/rpc/chunk_transfer.h: reads, and appends that go on down the chain. */
#pragma once

#include "chunkd/api/chunkd.h"
#include "common/rpc/http_server.h"

void data_routes_add(struct http_server *server, struct chunkd *chunkd);
