/* Faults of processes, and of their power. */
#include <string.h>

#include "tests/simulator/cluster/admin.h"
#include "tests/simulator/cluster/daemon.h"
#include "tests/simulator/cluster/store_ageing.h"
#include "tests/simulator/faults/fault.h"

#define STOP_TIME (90 * SECOND) /* after which a service manager kills */

void fault_crash(void)
{
    struct node *victim = fault_victim(NODE_MEMBERS);
    fault_aim(victim);
    node_hold(victim);
    node_kill(victim);
    fault_last("%s is killed", victim->name);
    node_release(victim);
}

void fault_restart(void)
{
    struct node *victim = fault_victim(NODE_MASTER | NODE_CHUNKSERVER);
    node_hold(victim);
    node_terminate(victim);
    trace(TRACE_FAULT, "%s is told to stop", victim->name);
    for (uint64_t until = now() + STOP_TIME; victim->running && now() < until;)
        fiber_sleep(10 * MS);
    node_kill(victim);
    fault_last("%s is stopped", victim->name);
    node_release(victim);
}

void fault_daemon_crash(void)
{
    struct node *victim = fault_victim(NODE_MOUNT);
    do {
        fault_aim(victim);
        daemon_crash(victim);
    } while (dice_chance(0.3)); /* perhaps while the successor settles what it has inherited */
}

void fault_daemon_restart(void)
{
    struct node *victim = fault_victim(NODE_MOUNT);
    fault_aim(victim);
    daemon_restart(victim);
}

void fault_pause(void)
{
    struct node *victim = fault_victim(NODE_MEMBERS);
    fault_aim(victim);
    node_pause(victim);
    fault_last("%s is paused", victim->name);
    node_resume(victim);
}

void fault_power_cut(void)
{
    struct node *victim = fault_victim(NODE_MEMBERS);
    fault_aim(victim);
    node_cut_power(victim);
    fault_last("%s loses power", victim->name);
    node_restore_power(victim);
}

/* A mount loses power while a chunkserver is at work, and that one may be on the same machine. */
void fault_shared_host(void)
{
    struct node *mount = node_draw(NODE_MOUNT), *server = node_draw(NODE_CHUNKSERVER);
    bool both = dice_chance(0.5);
    fault_aim(server);
    node_cut_power(mount);
    if (both)
        node_cut_power(server);
    fault_last("%s loses power%s%s", mount->name, both ? ", and so does " : "",
               both ? server->name : "");
    node_restore_power(mount);
    if (both)
        node_restore_power(server);
}

/* The power may go again at any of the first flushes, with which the store is put right. */
void fault_old_store(void)
{
    struct node *victim = fault_victim(NODE_MASTER);
    bool format1 = dice_chance(0.5);
    store_ageing_order(victim, format1 ? AGEING_FORMAT1 : AGEING_SPARSE);
    trace(TRACE_FAULT, "%s is killed, and will find its store %s", victim->name,
          format1 ? "in format 1" : "mostly free pages");
    node_kill(victim);
    for (uint64_t until = now() + 10 * SECOND; store_ageing_is_due(victim) && now() < until;)
        fiber_wait(&victim->stirring, until);
    if (dice_chance(0.3))
        return;
    uint64_t until = now() + 2 * SECOND;
    for (uint64_t left = dice_spread(1, 40); left > 0; left--)
        fiber_wait(&victim->stirring, until);
    fiber_sleep(dice_spread(US, MS));
    node_cut_power(victim);
    trace(TRACE_FAULT, "%s loses power", victim->name);
    node_restore_power(victim);
}

void fault_blackout(void)
{
    /* A blackout at every turn would leave no time for work. */
    if (!dice_chance(0.4))
        return;
    fault_aim(fault_victim(NODE_MEMBERS));
    FOR_EACH_NODE (node, NODE_MEMBERS)
        node_cut_power(node);
    fault_last("every member loses power");
    FOR_EACH_NODE (node, NODE_MEMBERS) {
        fiber_sleep(dice_below(300 * MS));
        node_restore_power(node);
    }
}

void fault_handover(void)
{
    if (node_count(NODE_MASTER) == 1)
        return;
    SCOPED_ARENA(arena);
    trace(TRACE_FAULT, "the leader is told to hand over");
    struct master_status leader; /* without a term, the request only asks for it */
    if (admin_call(route_handover(), &(struct master_request){0}, &leader, &arena) == 0)
        admin_call(route_handover(), &(struct master_request){.term = leader.term}, &leader,
                   &arena);
}

void fault_eviction(void)
{
    SCOPED_ARENA(arena);
    const struct node *victim = fault_victim(NODE_MOUNT);
    struct session_list list = {0};
    admin_call(route_session_list(), &(struct nothing){0}, &list, &arena);
    for (size_t i = 0; i < list.sessions_count; i++) {
        if (strcmp(list.sessions[i].host, victim->name) != 0)
            continue;
        trace(TRACE_FAULT, "%s is evicted", victim->name);
        admin_call(route_session_evict(),
                   &(struct session_request){.session = list.sessions[i].session},
                   &(struct nothing){0}, &arena);
    }
}
