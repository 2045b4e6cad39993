#include "master/tasks/hold_expiry.h"

#include <inttypes.h>

#include "common/base/log.h"
#include "master/chunks/census/holds.h"
#include "master/chunks/cluster/cluster_state.h"
#include "master/store/cluster_time.h"

/* Its id is 0 if none is to end. */
static struct op_end_hold choose(const struct census *census, uint64_t now_ms, uint64_t *position)
{
    const struct hold_list *list = &census->holds.list;
    struct op_end_hold end = {census_holds_to_cut(census), .cut = true};
    for (size_t i = 0; i < list->holds_count; i++) {
        const struct hold *hold = &list->holds[i];
        if (hold->row.until_ms != 0 && hold->row.until_ms <= now_ms)
            return (struct op_end_hold){hold->id, .cut = false};
        if (hold->row.position == 0 && census->holds.beginning == 0)
            return (struct op_end_hold){hold->id, .unclaimed = true};
        if (hold->id == end.id)
            *position = hold->row.from;
    }
    return end;
}

void hold_expiry_step(const struct task_context *context)
{
    SCOPED_ARENA(arena);
    uint64_t now_ms = cluster_time_read(context->store), position = 0;
    cluster_lock(context->cluster);
    struct op_end_hold end = choose(context->cluster->census, now_ms, &position);
    cluster_unlock(context->cluster);
    if (end.id != 0 &&
        committer_apply(context->committer, &(struct op){.end_hold = &end}, &arena, NULL, NULL) ==
            0 &&
        end.cut)
        log_warning("room has run out: the chunks of the backup at position %" PRIu64
                    " are kept no longer",
                    position);
}
