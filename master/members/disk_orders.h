/* Orders about disks, on their way from a command to a chunkserver and back. They are only in
 * memory: a command that finds its order gone gives it again. Thread-safe. */
#pragma once

#include "common/wire/messages.h"

struct disk_orders *disk_orders_new(void);
void disk_orders_free(struct disk_orders *orders);

/* For an id that is not known. -E_BUSY if too many wait. */
int disk_orders_give(struct disk_orders *orders, uint64_t server, const struct disk_order *order,
                     struct error *error);
/* Sets `known` and `done`, and keeps the order alive. Fails as the chunkserver has. */
int disk_orders_poll(struct disk_orders *orders, uint64_t id, struct disk_progress *progress,
                     struct error *error);

/* For a heartbeat. Takes its outcome, which may be NULL, and returns the next order or NULL. */
struct disk_order *disk_orders_exchange(struct disk_orders *orders, uint64_t server,
                                        const struct job_outcome *outcome, struct arena *arena);
