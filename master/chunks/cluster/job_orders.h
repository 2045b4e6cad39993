/* Pending jobs as their chunkserver is told them, with the sources that are best at this moment. */
#pragma once

#include "master/chunks/census/jobs.h"

/* Adds the jobs that are due to `reply`, without their SHA-256. True if it has held back deletes,
 * which wait for `secured` in the census to reach what `changed` is now. */
bool job_orders_collect(struct census *census, struct server *server, struct arena *arena,
                        struct heartbeat_reply *reply);
