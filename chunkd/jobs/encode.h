/* The jobs that turn a chunk into fragments. Each fragment is built by the server that is to keep
 * it, so a job can be given twice, or to another server. One audit then checks them all together.
 */
#pragma once

#include "chunkd/jobs/rebuild.h"

int encode_fragment(const struct rebuild *rebuild, struct error *error);

/* -E_DAMAGED unless the fragments, as their servers deliver them, make up the chunk. */
int encode_audit(const struct rebuild *rebuild, struct error *error);
