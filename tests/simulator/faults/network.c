/* Faults of the network. */
#include "tests/simulator/world/network.h"

#include "tests/simulator/faults/fault.h"
#include "tests/simulator/faults/network.h"

/* Of all links to and from `node`. */
static void degrade(const struct node *node, const struct link *harm, int sign)
{
    FOR_EACH_NODE (other, NODE_MEMBERS) {
        struct link *both[] = {network_link(node, other), network_link(other, node)};
        for (size_t i = 0; i < 2 && other != node; i++) {
            both[i]->loss_percent += sign * harm->loss_percent;
            both[i]->duplicate_percent += sign * harm->duplicate_percent;
            both[i]->delay += sign * harm->delay;
        }
    }
}

static void degrade_for_a_while(struct link harm)
{
    const struct node *victim = fault_victim(NODE_MEMBERS);
    degrade(victim, &harm, 1);
    fault_last("the links of %s lose %d%%, repeat %d%% and delay by up to %.1f ms", victim->name,
               harm.loss_percent, harm.duplicate_percent, (double)harm.delay / MS);
    degrade(victim, &harm, -1);
}

void fault_loss(void)
{
    degrade_for_a_while((struct link){.loss_percent = (int)dice_spread(2, 50)});
}

void fault_delay(void)
{
    degrade_for_a_while((struct link){.delay = (int64_t)dice_spread(5 * MS, 5 * SECOND)});
}

void fault_duplicates(void)
{
    degrade_for_a_while((struct link){.duplicate_percent = (int)dice_spread(10, 100)});
}

static void sever(const struct node *from, const struct node *to, bool rejects, int amount)
{
    struct link *link = network_link(from, to);
    *(rejects ? &link->rejects : &link->cuts) += from == to ? 0 : amount;
    if (amount < 0)
        network_changed();
}

void severance_apply(const struct severance *severance, int amount)
{
    FOR_EACH_NODE (other, severance->roles) {
        if (severance->only && other != severance->only)
            continue;
        if (severance->outward)
            sever(severance->node, other, severance->rejects, amount);
        if (severance->inward)
            sever(other, severance->node, severance->rejects, amount);
    }
}

void fault_cut(void)
{
    struct node *from = fault_victim(NODE_MEMBERS), *to = fault_victim(NODE_MEMBERS);
    bool rejects = dice_chance(0.25);
    int back = dice_chance(0.5);
    fault_aim(to);
    sever(from, to, rejects, 1);
    sever(to, from, rejects, back);
    fault_last("the link from %s to %s%s %s", from->name, to->name, back ? " and back" : "",
               rejects ? "rejects all" : "is cut");
    sever(from, to, rejects, -1);
    sever(to, from, rejects, -back);
}

void fault_isolation(void)
{
    uint64_t ways = dice_between(1, 4);
    const struct severance severance = {fault_victim(NODE_MEMBERS),
                                        dice_chance(0.5) ? NODE_MEMBERS
                                                         : fault_victim(NODE_MEMBERS)->role,
                                        ways != 1, ways != 2, dice_chance(0.2)};
    fault_aim(severance.node);
    severance_apply(&severance, 1);
    fault_last("%s cannot %s %s", severance.node->name,
               ways == 1   ? "hear"
               : ways == 2 ? "send to"
                           : "reach",
               severance.roles == NODE_MEMBERS ? "any member" : node_role_name(severance.roles));
    severance_apply(&severance, -1);
}

void members_divide(uint64_t side, int amount)
{
    FOR_EACH_NODE (from, NODE_MEMBERS)
        FOR_EACH_NODE (to, NODE_MEMBERS)
            if ((side >> from->index ^ side >> to->index) & 1)
                sever(from, to, false, amount);
}

void fault_split(void)
{
    uint64_t side = dice_roll();
    g_autoptr(GString) names = g_string_new(NULL);
    FOR_EACH_NODE (node, NODE_MEMBERS)
        if (side >> node->index & 1)
            g_string_append_printf(names, " %s", node->name);
    members_divide(side, 1);
    fault_last("the network splits, with one side of%s", names->str);
    members_divide(side, -1);
}
