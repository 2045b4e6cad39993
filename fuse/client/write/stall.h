/* Whether this mount's writes reach the chunkservers. */
#pragma once

#include "fuse/client/write/writer.h"

/* For how long the oldest bytes have been on their way, if appends are failing; else 0. */
uint64_t stall_age_ms(const struct writer *writer);
