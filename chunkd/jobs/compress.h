/* The jobs that make a compressed chunk out of ranges of others.
 *
 * Two versions of libzstd need not agree on a frame, so one server compresses, and the others take
 * its frames. Each checks that they unpack to the bytes that it has itself, so copies that agree
 * mean as much as after any other compaction. */
#pragma once

#include "chunkd/jobs/rebuild.h"

/* -ENODATA if the bytes turn out not to shrink. */
int compress_first_copy(const struct rebuild *rebuild, struct error *error);
int compress_further_copy(const struct rebuild *rebuild, struct error *error);
