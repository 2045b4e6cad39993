#include "tests/simulator/faults/lasting.h"

#include <string.h>

#include "tests/simulator/checks/witness.h"
#include "tests/simulator/cluster/admin.h"
#include "tests/simulator/cluster/settings.h"
#include "tests/simulator/faults/fault.h"
#include "tests/simulator/faults/lag.h"
#include "tests/simulator/faults/network.h"
#include "tests/simulator/workloads/crew.h"
#include "tests/simulator/world/knobs.h"

enum harm {
    DEAD,
    PAUSED,
    CUT_OFF,      /* from all of some roles */
    CUT_FROM_ONE, /* of a role */
    CUT_FROM_LEADER,
    CUT_OFF_WITH_LEADER, /* the two still reach each other */
    CUT_OFF_WITH_SITE,   /* so do a chunkserver, and a standby and a member of etcd if there are any
                          */
    LAGGING,
};

static const struct kind {
    const char *name;
    enum node_role role;
    enum harm harm;
    unsigned from; /* the roles that it is cut off from */
    bool standby;  /* or else, of masters, the leader */
    enum lag_kind lag;
} kinds[] = {
    {"mount-paused", NODE_MOUNT, PAUSED},
    {"mount-dead", NODE_MOUNT, DEAD},
    {"mount-cut-off", NODE_MOUNT, CUT_OFF, NODE_MEMBERS},
    {"mount-cut-from-masters", NODE_MOUNT, CUT_OFF, NODE_MASTER},
    {"mount-cut-from-leader", NODE_MOUNT, CUT_FROM_LEADER, NODE_MASTER},
    {"mount-cut-from-chunkservers", NODE_MOUNT, CUT_OFF, NODE_CHUNKSERVER},
    {"mount-cut-off-with-leader", NODE_MOUNT, CUT_OFF_WITH_LEADER, NODE_MEMBERS},
    {"mount-cut-off-with-site", NODE_MOUNT, CUT_OFF_WITH_SITE, NODE_MEMBERS},
    {"chunkserver-paused", NODE_CHUNKSERVER, PAUSED},
    {"chunkserver-dead", NODE_CHUNKSERVER, DEAD},
    {"chunkserver-cut-off", NODE_CHUNKSERVER, CUT_OFF, NODE_MEMBERS},
    {"chunkserver-cut-from-masters", NODE_CHUNKSERVER, CUT_OFF, NODE_MASTER},
    {"chunkserver-cut-from-leader", NODE_CHUNKSERVER, CUT_FROM_LEADER, NODE_MASTER},
    {"chunkserver-cut-from-mounts", NODE_CHUNKSERVER, CUT_OFF, NODE_MOUNT},
    {"chunkserver-cut-from-one-mount", NODE_CHUNKSERVER, CUT_FROM_ONE, NODE_MOUNT},
    {"chunkserver-cut-from-chunkservers", NODE_CHUNKSERVER, CUT_OFF, NODE_CHUNKSERVER},
    {"chunkserver-cut-from-one-chunkserver", NODE_CHUNKSERVER, CUT_FROM_ONE, NODE_CHUNKSERVER},
    {"chunkserver-slow-disk", NODE_CHUNKSERVER, LAGGING, .lag = LAG_SLOW_DISK},
    {"chunkserver-hung-disk", NODE_CHUNKSERVER, LAGGING, .lag = LAG_HUNG_DISK},
    {"chunkserver-slow-link", NODE_CHUNKSERVER, LAGGING, .lag = LAG_SLOW_LINK},
    {"leader-paused", NODE_MASTER, PAUSED},
    {"leader-dead", NODE_MASTER, DEAD},
    {"leader-cut-off", NODE_MASTER, CUT_OFF, NODE_MEMBERS},
    {"leader-cut-from-etcd", NODE_MASTER, CUT_OFF, NODE_ETCD},
    {"leader-cut-from-one-etcd-member", NODE_MASTER, CUT_FROM_ONE, NODE_ETCD},
    {"leader-cut-from-chunkservers", NODE_MASTER, CUT_OFF, NODE_CHUNKSERVER},
    {"leader-cut-from-mounts", NODE_MASTER, CUT_OFF, NODE_MOUNT},
    {"leader-cut-from-standbys", NODE_MASTER, CUT_OFF, NODE_MASTER},
    {"standby-cut-off", NODE_MASTER, CUT_OFF, NODE_MEMBERS, .standby = true},
    {"standby-cut-from-etcd", NODE_MASTER, CUT_OFF, NODE_ETCD, .standby = true},
    {"etcd-member-cut-off", NODE_ETCD, CUT_OFF, NODE_MEMBERS},
};

static const struct kind *kind;
static struct severance severance;
static uint64_t side; /* of a cut through the cluster, as members_divide takes it; else 0 */

static bool needs_etcd(const struct kind *each)
{
    return !(each->role & (NODE_MOUNT | NODE_CHUNKSERVER)) || each->harm == CUT_OFF_WITH_LEADER ||
           each->harm == CUT_FROM_LEADER;
}

static void sever_all(int amount)
{
    if (side)
        members_divide(side, amount);
    else
        severance_apply(&severance, amount);
}

static struct node *draw_other(unsigned role, const struct node *than)
{
    struct node *node;
    do
        node = node_draw(role);
    while (node == than);
    return node;
}

static uint64_t bit_of(const struct node *node)
{
    return UINT64_C(1) << node->index;
}

static void choose_sides(struct node *victim, struct node *leader)
{
    if (kind->harm == CUT_FROM_ONE)
        severance.only = draw_other(kind->from, victim);
    if (kind->harm == CUT_FROM_LEADER)
        severance.only = leader;
    if (kind->harm == CUT_OFF_WITH_LEADER)
        side = bit_of(victim) | bit_of(leader);
    if (kind->harm == CUT_OFF_WITH_SITE)
        side = bit_of(victim) | bit_of(node_draw(NODE_CHUNKSERVER));
    if (kind->harm == CUT_OFF_WITH_SITE && node_count(NODE_ETCD)) {
        side |= bit_of(draw_other(NODE_MASTER, leader));
        side |= bit_of(node_draw(NODE_ETCD));
    }
}

static const struct kind *draw_kind(void)
{
    g_autoptr(GString) choices = g_string_new("off|off|off|off|off|off");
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
    struct node *leader = admin_leader();
    struct node *victim =
        kind->role == NODE_MASTER && !kind->standby ? leader : draw_other(kind->role, leader);
    const char *way = knob_word("lasting_way", "both|both|inward|outward|rejects");
    severance = (struct severance){victim, kind->from, strcmp(way, "inward") != 0,
                                   strcmp(way, "outward") != 0, strcmp(way, "rejects") == 0};
    choose_sides(victim, leader);
    fault_aim(victim);
    trouble_begin(TROUBLE_ANY);
    trace(TRACE_FAULT, "a lasting fault strikes %s: %s", victim->name, kind->name);
    if (kind->harm == DEAD)
        node_cut_power(victim);
    else if (kind->harm == PAUSED)
        node_pause(victim);
    else if (kind->harm == LAGGING)
        lag_begin(victim, kind->lag);
    else
        sever_all(1);
    bool behind = kind->role == NODE_MOUNT && crew_writes_behind(victim);
    progress_demand((struct demand){
        .check = g_strconcat("stalled-by-", behind ? "writebehind-" : "", kind->name, NULL),
        .excused = kind->role == NODE_MOUNT ? victim : NULL,
        .locks_excused = kind->role == NODE_MOUNT && kind->from == NODE_CHUNKSERVER,
        .room_excused =
            kind->harm == LAGGING && kind->lag != LAG_HUNG_DISK && settings_are_cramped(),
        .fault_will_end = true});
    return true;
}

/* A new term must not turn one member's trouble into everybody's. */
void lasting_aggravate(void)
{
    if (kind->harm == LAGGING)
        lag_restart();
    if (kind->role == NODE_MASTER || kind->harm == LAGGING || side ||
        !knob_is_on("lasting_new_term", "on|off|off"))
        return;
    fiber_sleep(dice_below(settings_session_timeout()));
    struct node *leader = admin_leader();
    trace(TRACE_FAULT, "%s is killed", leader->name);
    node_kill(leader);
}

void lasting_end(void)
{
    trace(TRACE_FAULT, "the lasting fault ends");
    if (kind->harm == DEAD)
        node_restore_power(severance.node);
    else if (kind->harm == PAUSED)
        node_resume(severance.node);
    else if (kind->harm == LAGGING)
        lag_end();
    else
        sever_all(-1);
    trouble_end(TROUBLE_ANY);
}
