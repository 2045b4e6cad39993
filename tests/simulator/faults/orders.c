/* What an administrator orders for a chunkserver, and then thinks better of. */
#include "tests/simulator/cluster/admin.h"
#include "tests/simulator/faults/fault.h"

static bool ordered;

static void order(const struct route *route, const struct node *victim,
                  struct server_request request)
{
    SCOPED_ARENA(arena);
    request.server = victim->name;
    ordered = true;
    admin_call(route, &request, &(struct server_status){0}, &arena);
}

void fault_drain(void)
{
    struct node *victim = fault_victim(NODE_CHUNKSERVER);
    order(route_drain(), victim, (struct server_request){.force = true});
    fault_last("%s is drained, unless that was refused", victim->name);
    order(route_drain(), victim, (struct server_request){.cancel = true});
}

void fault_maintenance(void)
{
    struct node *victim = fault_victim(NODE_CHUNKSERVER);
    order(route_maintenance(), victim, (struct server_request){.duration_ms = 60000});
    node_hold(victim);
    node_kill(victim);
    fault_last("%s is down for maintenance", victim->name);
    node_release(victim);
    order(route_maintenance(), victim, (struct server_request){0});
}

void orders_cancel(void)
{
    FOR_EACH_NODE (server, NODE_CHUNKSERVER) {
        if (!ordered)
            break;
        order(route_drain(), server, (struct server_request){.cancel = true});
        order(route_maintenance(), server, (struct server_request){0});
    }
}
