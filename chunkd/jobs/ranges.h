/* The bytes that a job is to put into a new chunk: its `ranges`, end to end. Those of compressed
 * chunks come unpacked.
 *
 * The sources are checked slice by slice, as by any reader, and not against their SHA-256: that
 * would take reading all their dead bytes too, which may be the damaged ones. */
#pragma once

#include "chunkd/jobs/rebuild.h"

struct ranges;

/* -EINVAL if they do not fit in the job's chunk. */
int ranges_open(const struct rebuild *rebuild, struct ranges **ranges, struct error *error);
void ranges_close(struct ranges *ranges);

uint64_t ranges_length(const struct ranges *ranges);

/* Some bytes from `position` on: at least one, and at most `most`. They last until the next call.
 */
int ranges_peek(struct ranges *ranges, uint64_t position, uint64_t most, struct bytes *bytes,
                struct error *error);

/* With zeros for what lies past the end. */
int ranges_read(struct ranges *ranges, uint64_t position, size_t length, uint8_t *out,
                struct error *error);
