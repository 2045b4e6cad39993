/* Which copies of one sealed chunk to make, mend, move and drop. */
#pragma once

#include "master/cluster/health.h"

/* How urgently the chunk needs a transfer; URGENCY_COUNT if it needs none now. */
enum urgency repair_urgency(const struct census *census, struct chunk *chunk,
                            const struct tally *tally);

/* Starts that transfer. -E_BUSY while the servers that could do it have enough to do, and
 * -E_NO_SERVERS if none can. */
int repair_start(struct census *census, struct chunk *chunk, const struct tally *tally,
                 enum urgency urgency);

/* Drops the copies that are faulty, on draining servers or surplus, if enough are confirmed. */
void repair_drop_extras(struct census *census, struct chunk *chunk, const struct tally *tally);
