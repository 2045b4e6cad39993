/* Which copies of one sealed chunk to make, mend, move and drop. */
#pragma once

#include "master/chunks/census/health.h"
#include "master/chunks/census/placement.h"

/* How urgently the chunk needs a transfer; URGENCY_COUNT if it needs none now. */
enum urgency repair_urgency(const struct census *census, struct chunk *chunk,
                            const struct tally *tally);

/* Starts that transfer. -E_BUSY while the servers that could do it have enough to do, and
 * -E_NO_SERVERS if none can. */
int repair_start(struct census *census, struct chunk *chunk, const struct tally *tally,
                 enum urgency urgency);

/* Drops the copies that are faulty, on draining servers or surplus, if enough are confirmed. */
void repair_drop_extras(struct census *census, struct chunk *chunk, const struct tally *tally);

/* The rest is shared with the repair of stripes. */

/* A faulty copy that could be made whole where it is, on none of the holders' hosts. */
struct copy *repair_find_mendable(const struct census *census, struct chunk *chunk,
                                  const struct holders *holders);
int repair_start_mend(struct census *census, struct chunk *chunk, struct copy *copy);

enum move_reason {
    MOVE_FOR_PLACES,
    MOVE_FOR_SPREAD,
    MOVE_FOR_BALANCE,
};

struct move_plan {
    struct chunk *chunk;
    struct copy *from;
    const struct holders *rest;
    enum move_reason reason;
};

/* As placement_choose_target, among the targets that leave the fit as the reason asks. */
int repair_choose_move(struct census *census, const struct move_plan *plan, struct target *target);
/* A move to another server is a copy, and dropping the extras does the rest. */
void repair_begin_move(struct census *census, const struct move_plan *plan, struct target target);
bool repair_heeds_labels(const struct census *census, const struct chunk *chunk);
bool repair_has_job(struct chunk *chunk);

bool repair_may_drop(const struct census *census, const struct chunk *chunk);
bool repair_drop(struct census *census, struct chunk *chunk, struct copy *copy); /* false if busy */
/* The same, once a copy that stays has been read through for this master; until then it has one
 * verified. Restarts forget what was wrong with a copy, and the spare may be the only good one. */
bool repair_drop_spare(struct census *census, struct chunk *chunk, struct copy *spare);

/* No copy is whole, and mending keeps failing: copies are made and mended as far as they can be. */
bool repair_settles_for_remains(const struct census *census, const struct chunk *chunk,
                                const struct tally *tally);
