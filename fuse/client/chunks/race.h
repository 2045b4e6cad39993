/* Fetching slices from the copies of a chunk. The best is asked first, and the next as well if that
 * is silent for long, or instead if it fails. */
#pragma once

#include "fuse/client/chunks/location.h"

/* `read` has no address yet. 0; -E_DAMAGED if every server of `left` has answered, and some slice
 * is bad on all; -E_UNREACHABLE; or the code of a caller that has stopped waiting. */
int race_copies(struct chunks *chunks, const struct caller *caller, struct location left,
                struct chunk_read read);
