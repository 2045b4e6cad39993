/* The chunks that must not be created by an append, because the master has closed them while a
 * write grant may still be about. They need not be stored: a write grant is for one run of this
 * server. Thread-safe. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

struct tombstones *tombstones_new(void);
void tombstones_free(struct tombstones *tombstones);

/* It stays at least until `until_ms`, on clock_ms, unless the chunk has one already. */
void tombstones_add(struct tombstones *tombstones, uint64_t chunk, uint64_t until_ms);
bool tombstones_have(struct tombstones *tombstones, uint64_t chunk);
