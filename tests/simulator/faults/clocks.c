/* Faults of clocks. */
#include "tests/simulator/checks/trouble.h"
#include "tests/simulator/cluster/admin.h"
#include "tests/simulator/faults/fault.h"
#include "tests/simulator/world/knobs.h"

enum {
    DRIFT_MAX_PPM = 24000 /* any two keep within the 5% of docs/reference/clocks.md */
};

void clocks_skew(void)
{
    if (knob_is_on("skew", "on|off|off|off"))
        FOR_EACH_NODE (node, NODE_MEMBERS)
            node_clock_drift(node, node->role == NODE_MOUNT ? -DRIFT_MAX_PPM : DRIFT_MAX_PPM);
}

void fault_drift(void)
{
    struct node *victim = fault_victim(NODE_MEMBERS);
    int64_t ppm = (int64_t)dice_between(0, 2 * DRIFT_MAX_PPM) - DRIFT_MAX_PPM;
    node_clock_drift(victim, ppm);
    trace(TRACE_FAULT, "the clocks of %s drift by %+.2f%% from now on", victim->name,
          (double)ppm / 1e4);
}

void fault_clock_jump(void)
{
    struct node *victim = fault_victim(NODE_MEMBERS);
    int64_t jump = (int64_t)dice_spread(SECOND, 100000 * MINUTE) * (dice_chance(0.5) ? 1 : -1);
    /* A master that starts with such a date opens no new session until its clock is right. */
    bool expires = victim->role == NODE_MASTER && jump > (int64_t)(TOKEN_LIFE_MS * MS) / 2;
    victim->clock.wall_offset += jump;
    if (expires)
        trouble_begin(TROUBLE_DATE);
    fault_last("the wall clock of %s is off by %+.0f s", victim->name, (double)jump / SECOND);
    if (expires)
        trouble_end(TROUBLE_DATE);
    if (dice_chance(0.1) && !expires)
        trace(TRACE_FAULT, "the wall clock of %s is never put right", victim->name);
    else
        victim->clock.wall_offset -= jump;
}
