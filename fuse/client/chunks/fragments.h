/* Fetching slices of an encoded chunk. */
#pragma once

#include "fuse/client/chunks/copies.h"

/* As copies_fetch, for a chunk whose location is known and says that it is encoded. */
int fragments_fetch(struct chunks *chunks, const struct caller *caller, struct slice_range range,
                    const char *grant, uint8_t *payload);
