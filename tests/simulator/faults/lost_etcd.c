#include "tests/simulator/faults/lost_etcd.h"

#include <string.h>

#include "master/store/folder.h"
#include "tests/simulator/checks/health.h"
#include "tests/simulator/checks/witness.h"
#include "tests/simulator/cluster/admin.h"
#include "tests/simulator/cluster/etcd_store.h"
#include "tests/simulator/faults/fault.h"
#include "tests/simulator/workloads/ledger.h"
#include "tests/simulator/world/drive.h"
#include "tests/simulator/world/knobs.h"

#define RECOVERY_TIME (2 * MINUTE)

/* A short program on the folder of a master that is held. */
struct visit {
    bool leaves_etcd;
    uint64_t position;
};

static int run_visit(struct node *master)
{
    struct visit *visit = master->program;
    struct master_folder folder;
    struct error error;
    int code = master_folder_open("/data", NULL, &folder, &error);
    if (code == 0)
        code = master_folder_position(&folder, &visit->position, &error);
    if (code == 0 && visit->leaves_etcd)
        code = master_folder_adopt(&folder, folder.data.identity.cluster, 0, &error);
    REQUIRE(code == 0, "recovery", "%s: %s", master->name, error.message);
    master_folder_close(&folder);
    node_hold(master);
    node_terminate(master);
    return 0;
}

static uint64_t visit_folder(struct node *master, bool leaves_etcd)
{
    int (*usual)(struct node *) = master->main;
    void *flags = master->program;
    struct visit visit = {leaves_etcd};
    master->main = run_visit;
    master->program = &visit;
    node_release(master);
    while (master->running)
        fiber_sleep(10 * MS);
    master->main = usual;
    master->program = flags;
    return visit.position;
}

static void await_leader(void)
{
    for (uint64_t until = now() + RECOVERY_TIME;; fiber_sleep(100 * MS)) {
        REQUIRE(now() < until, "recovery", "no master comes to lead");
        FOR_EACH_NODE (master, NODE_MASTER) {
            SCOPED_ARENA(arena);
            struct master_status status;
            if (master->running &&
                admin_ask(master, route_master_role(), &status, &arena, &(struct error){0}) == 0 &&
                strcmp(status.role, "leader") == 0)
                return;
        }
    }
}

/* It is left with a commit that etcd never took, and the others go on a little. */
static void depose(struct node *leader)
{
    const struct severance severance = {leader, NODE_ETCD, .outward = true, .rejects = true};
    severance_apply(&severance, 1);
    fiber_sleep(dice_between(100 * MS, 500 * MS));
    node_cut_power(leader);
    severance_apply(&severance, -1);
    trace(TRACE_FAULT, "%s loses etcd, and then power", leader->name);
    await_leader();
    fiber_sleep(dice_spread(MS, 3 * SECOND));
}

static void lose_everything(void)
{
    FOR_EACH_NODE (node, NODE_MASTER | NODE_ETCD)
        if (!node->outages)
            node_cut_power(node);
    etcd_store_wipe();
    trace(TRACE_FAULT, "the masters lose power, and etcd its data");
    FOR_EACH_NODE (node, NODE_MASTER | NODE_ETCD) {
        if (node->role == NODE_MASTER)
            node_hold(node);
        node_restore_power(node);
    }
}

/* Of several with the same position, any must do. */
static struct node *find_highest(void)
{
    struct node *best = NULL;
    uint64_t highest = 0;
    FOR_EACH_NODE (master, NODE_MASTER) {
        uint64_t position = visit_folder(master, false);
        trace(TRACE_FAULT, "%s is at position %" G_GUINT64_FORMAT, master->name, position);
        if (position > highest || (position == highest && dice_chance(0.5)))
            best = master;
        highest = MAX(highest, position);
    }
    return best;
}

static void recover(void)
{
    struct node *heir = find_highest();
    visit_folder(heir, true);
    trace(TRACE_FAULT, "%s has left etcd, and founds a new log", heir->name);
    node_release(heir);
    await_leader();
    FOR_EACH_NODE (master, NODE_MASTER) {
        if (master == heir)
            continue;
        folder_change(master->drive->root, "data", NULL, NULL);
        INVARIANT(folder_sync(master->drive->root) == 0);
        node_release(master);
    }
}

void lost_etcd_play(void)
{
    if (node_count(NODE_MASTER) == 1)
        return;
    const char *way = knob_word("lost_etcd", "off|off|off|at-once|after-failover");
    if (strcmp(way, "off") == 0)
        return;
    trace(TRACE_PHASE, "etcd is about to be lost");
    ledger_start();
    fiber_sleep(dice_between(SECOND, 5 * SECOND));
    SCOPED_ARENA(arena);
    admin_require(route_status(), &(struct nothing){0}, &(struct cluster_status){0}, &arena);
    trouble_begin(TROUBLE_ANY);
    progress_waive();
    if (strcmp(way, "after-failover") == 0)
        depose(admin_leader());
    else
        fault_aim(admin_leader());
    lose_everything();
    recover();
    trouble_end(TROUBLE_ANY);
    progress_demand((struct demand){"stalled-after-faults"});
    fiber_sleep(5 * SECOND);
    ledger_finish();
    health_check();
}
