#include "tests/simulator/faults/lost_master.h"

#include <string.h>

#include "tests/simulator/checks/health.h"
#include "tests/simulator/checks/witness.h"
#include "tests/simulator/cluster/admin.h"
#include "tests/simulator/cluster/servers.h"
#include "tests/simulator/faults/fault.h"
#include "tests/simulator/workloads/ledger.h"
#include "tests/simulator/world/drive.h"
#include "tests/simulator/world/knobs.h"

#define PROMISE (5 * SECOND)
#define RECOVERY_TIME (2 * MINUTE)

static struct inode *find_in_data(const struct node *master, const char *name)
{
    const struct inode *data = g_tree_lookup(master->drive->root->names, "data");
    return data ? g_tree_lookup(data->names, name) : NULL;
}

static bool serves(const struct node *master)
{
    SCOPED_ARENA(arena);
    return admin_ask(master, route_master_role(), &(struct master_status){0}, &arena,
                     &(struct error){0}) == 0;
}

static void replace_disk(struct node *master)
{
    ledger_note_loss(PROMISE);
    node_cut_power(master);
    trace(TRACE_FAULT, "the disk of %s is lost", master->name);
    folder_change(master->drive->root, "data", NULL, NULL);
    INVARIANT(folder_sync(master->drive->root) == 0);
    fiber_sleep(dice_spread(10 * MS, MINUTE));
    g_ptr_array_add(master->program, "--recover");
    g_ptr_array_add(master->program, "--credentials=/admin");
    node_restore_power(master);
}

/* If the power goes after the store is whole, the next try says so and exits. */
static void await_recovery(struct node *master, bool interrupt)
{
    GPtrArray *flags = master->program;
    uint64_t until = now() + RECOVERY_TIME;
    if (interrupt) {
        while (!find_in_data(master, "data.mdb") && now() < until)
            fiber_wait(&master->stirring, until);
        fault_aim(master);
        node_cut_power(master);
        trace(TRACE_FAULT, "%s loses power", master->name);
        node_restore_power(master);
        master->may_exit = true;
    }
    while (master->running && !serves(master)) {
        REQUIRE(now() < until, "recovery", "%s does not recover its store", master->name);
        fiber_sleep(100 * MS);
    }
    g_ptr_array_set_size(flags, (gint)flags->len - 2);
    master->may_exit = false;
}

static void lose_alone(struct node *master)
{
    fault_aim(master);
    replace_disk(master);
    await_recovery(master, dice_chance(0.3));
}

static void lose_while_deleting(struct node *master)
{
    SCOPED_ARENA(arena);
    struct cluster_status first, status;
    admin_require(route_status(), &(struct nothing){0}, &first, &arena);
    uint64_t until = now() + MINUTE;
    do {
        fiber_sleep(10 * MS);
        admin_require(route_status(), &(struct nothing){0}, &status, &arena);
    } while (status.work.deleted_chunks == first.work.deleted_chunks && now() < until);
    fiber_sleep(dice_below(SECOND));
    lose_alone(master);
}

static void lose_twice(struct node *master)
{
    lose_alone(master);
    fiber_sleep(dice_spread(MS, 8 * SECOND));
    lose_alone(master);
}

static void lose_with_chunkserver(struct node *master)
{
    struct node *victim = node_draw(NODE_CHUNKSERVER);
    node_cut_power(victim);
    trace(TRACE_FAULT, "%s loses power", victim->name);
    lose_alone(master);
    fiber_sleep(dice_below(10 * SECOND));
    node_restore_power(victim);
}

static void lose_with_stale_holder(struct node *master)
{
    SCOPED_ARENA(arena);
    struct cluster_status status;
    admin_require(route_status(), &(struct nothing){0}, &status, &arena);
    REQUIRE(status.metalog.holders_count > 0, "recovery", "the metalog has no holder");
    struct node *stale = node_named(status.metalog.holders[0]);
    node_cut_power(stale);
    trace(TRACE_FAULT, "%s loses power, and will be the first to call", stale->name);
    fiber_sleep(dice_between(2 * PROMISE, 4 * PROMISE));
    FOR_EACH_NODE (server, NODE_CHUNKSERVER)
        if (server != stale)
            node_pause(server);
    replace_disk(master);
    node_restore_power(stale);
    fiber_sleep(dice_between(5 * SECOND, 20 * SECOND));
    FOR_EACH_NODE (server, NODE_CHUNKSERVER)
        if (server != stale)
            node_resume(server);
    await_recovery(master, false);
}

/* Without its superblock or its header, a store cannot tell how far it had got, and does not open.
 */
static void rot(struct node *master)
{
    node_hold(master);
    node_terminate(master);
    while (master->running)
        fiber_sleep(10 * MS);
    struct inode *file = find_in_data(master, "data.mdb");
    for (uint64_t left = dice_between(1, 8); left > 0; left--)
        file->data[dice_below(file->size)] ^= (char)(1 << dice_below(8));
    trace(TRACE_FAULT, "the store of %s rots", master->name);
    trouble_begin(TROUBLE_MASTER_DISK);
    node_release(master);
    master->may_exit = true;
    while (master->running && !serves(master))
        fiber_sleep(10 * MS);
    master->may_exit = false;
    if (!master->running) {
        replace_disk(master);
        await_recovery(master, false);
    }
    fiber_sleep(10 * SECOND);
    trouble_end(TROUBLE_MASTER_DISK);
}

static const struct {
    const char *name;
    void (*strike)(struct node *master);
} ways[] = {{"alone", lose_alone},
            {"twice", lose_twice},
            {"while-deleting", lose_while_deleting},
            {"with-chunkserver", lose_with_chunkserver},
            {"with-stale-holder", lose_with_stale_holder},
            {"rot", rot}};

void lost_master_play(void)
{
    if (node_count(NODE_MASTER) > 1)
        return;
    const char *name = knob(
        "lost_master",
        "off|off|off|off|off|alone|twice|while-deleting|with-chunkserver|with-stale-holder|rot");
    size_t way = 0;
    while (way < G_N_ELEMENTS(ways) && strcmp(ways[way].name, name) != 0)
        way++;
    if (way == G_N_ELEMENTS(ways)) {
        REQUIRE(strcmp(name, "off") == 0, "usage", "lost_master cannot be %s", name);
        return;
    }
    struct node *master = node_next(NULL, NODE_MASTER);
    g_autofree char *credentials = servers_admin_credentials(master);
    servers_install(master, "admin", credentials);
    trace(TRACE_PHASE, "the master's disk is about to fail");
    ledger_start();
    fiber_sleep(dice_between(PROMISE + SECOND, 4 * PROMISE));
    trouble_begin(TROUBLE_ANY);
    progress_waive();
    ways[way].strike(master);
    trouble_end(TROUBLE_ANY);
    progress_demand((struct demand){"stalled-after-faults"});
    fiber_sleep(PROMISE);
    ledger_finish();
    health_check();
}
