#include "tests/simulator/faults/lasting.h"

#include <string.h>

#include "tests/simulator/checks/witness.h"
#include "tests/simulator/cluster/admin.h"
#include "tests/simulator/faults/fault.h"
#include "tests/simulator/faults/network.h"
#include "tests/simulator/workloads/crew.h"
#include "tests/simulator/world/knobs.h"

enum harm {
    DEAD,
    PAUSED,
    CUT_OFF,
    CUT_OFF_WITH_LEADER /* the two still reach each other */
};

static const struct kind {
    const char *name;
    enum node_role role;
    enum harm harm;
    unsigned from; /* the roles that it is cut off from */
} kinds[] = {
    {"mount-paused", NODE_MOUNT, PAUSED},
    {"mount-dead", NODE_MOUNT, DEAD},
    {"mount-cut-from-masters", NODE_MOUNT, CUT_OFF, NODE_MASTER},
    {"mount-cut-from-chunkservers", NODE_MOUNT, CUT_OFF, NODE_CHUNKSERVER},
    {"mount-cut-off-with-leader", NODE_MOUNT, CUT_OFF_WITH_LEADER, NODE_MEMBERS},
    {"chunkserver-paused", NODE_CHUNKSERVER, PAUSED},
    {"chunkserver-dead", NODE_CHUNKSERVER, DEAD},
    {"chunkserver-cut-from-masters", NODE_CHUNKSERVER, CUT_OFF, NODE_MASTER},
    {"chunkserver-cut-from-mounts", NODE_CHUNKSERVER, CUT_OFF, NODE_MOUNT},
    {"chunkserver-cut-from-chunkservers", NODE_CHUNKSERVER, CUT_OFF, NODE_CHUNKSERVER},
    {"leader-paused", NODE_MASTER, PAUSED},
    {"leader-dead", NODE_MASTER, DEAD},
    {"leader-cut-from-etcd", NODE_MASTER, CUT_OFF, NODE_ETCD},
    {"etcd-member-cut-off", NODE_ETCD, CUT_OFF, NODE_MEMBERS},
};

static const struct kind *kind;
static struct severance severance;
static struct node *leader; /* at the start */

static bool needs_etcd(const struct kind *each)
{
    return !(each->role & (NODE_MOUNT | NODE_CHUNKSERVER)) || each->harm == CUT_OFF_WITH_LEADER;
}

static void sever_all(int amount)
{
    if (kind->harm == CUT_OFF_WITH_LEADER)
        members_divide(UINT64_C(1) << severance.node->index | UINT64_C(1) << leader->index, amount);
    else
        severance_apply(&severance, amount);
}

static const struct kind *draw_kind(void)
{
    g_autoptr(GString) choices = g_string_new("off|off|off|off");
    for (size_t i = 0; i < G_N_ELEMENTS(kinds); i++)
        if (node_count(NODE_ETCD) || !needs_etcd(&kinds[i]))
            g_string_append_printf(choices, "|%s", kinds[i].name);
    const char *name = knob_word("lasting", choices->str);
    for (size_t i = 0; i < G_N_ELEMENTS(kinds); i++)
        if (strcmp(name, kinds[i].name) == 0)
            return &kinds[i];
    return NULL;
}

bool lasting_begin(void)
{
    if (!(kind = draw_kind()))
        return false;
    leader = admin_leader();
    struct node *victim = kind->role == NODE_MASTER ? leader : node_draw(kind->role);
    const char *way = knob_word("lasting_way", "both|both|inward|outward|rejects");
    severance = (struct severance){victim, kind->from, strcmp(way, "inward") != 0,
                                   strcmp(way, "outward") != 0, strcmp(way, "rejects") == 0};
    fault_aim(victim);
    trouble_begin(TROUBLE_ANY);
    trace(TRACE_FAULT, "a lasting fault strikes %s: %s", victim->name, kind->name);
    if (kind->harm == DEAD)
        node_cut_power(victim);
    else if (kind->harm == PAUSED)
        node_pause(victim);
    else
        sever_all(1);
    bool behind = kind->role == NODE_MOUNT && crew_writes_behind(victim);
    progress_demand((struct demand){
        .check = g_strconcat("stalled-by-", behind ? "writebehind-" : "", kind->name, NULL),
        .excused = kind->role == NODE_MOUNT ? victim : NULL,
        .locks_excused = kind->role == NODE_MOUNT && kind->from == NODE_CHUNKSERVER,
        .fault_will_end = true});
    return true;
}

void lasting_end(void)
{
    trace(TRACE_FAULT, "the lasting fault ends");
    if (kind->harm == DEAD)
        node_restore_power(severance.node);
    else if (kind->harm == PAUSED)
        node_resume(severance.node);
    else
        sever_all(-1);
    trouble_end(TROUBLE_ANY);
}
