/* Faults of disks. Only one chunkserver of a run ever damages what it holds, so that every byte
 * keeps a good copy, and the checks can ask for all of them. */
#include "tests/simulator/faults/fault.h"
#include "tests/simulator/world/drive.h"

static struct node *bad_chunkserver(void)
{
    static struct node *chosen;
    return chosen ? chosen : (chosen = node_draw(NODE_CHUNKSERVER));
}

void fault_slow_disk(void)
{
    struct node *victim = fault_victim(NODE_MASTER | NODE_CHUNKSERVER);
    int64_t delay = (int64_t)dice_spread(10 * MS, 10 * SECOND);
    victim->drive->delay += delay;
    fault_last("the disk of %s takes up to %.3f s for each call", victim->name,
               (double)delay / SECOND);
    victim->drive->delay -= delay;
}

void fault_full_disk(void)
{
    struct node *victim = fault_victim(NODE_MASTER | NODE_CHUNKSERVER);
    trouble_begin(TROUBLE_ROOM);
    victim->may_exit = true;
    victim->drive->full++;
    fault_last("the disk of %s is full", victim->name);
    victim->drive->full--;
    trouble_end(TROUBLE_ROOM);
}

/* A server may give a failing disk up for good. So it is restarted afterwards, as it would be once
 * the disk or its cable was put right. */
void fault_failing_disk(void)
{
    bool of_master = dice_chance(0.4);
    struct node *victim = of_master ? fault_victim(NODE_MASTER) : bad_chunkserver();
    enum trouble trouble = of_master ? TROUBLE_MASTER_DISK : TROUBLE_DAMAGE;
    int percent = (int)dice_spread(2, 100);
    trouble_begin(trouble);
    victim->may_exit = true;
    victim->drive->error_percent += percent;
    fault_last("the disk of %s fails %d%% of its calls; a restart follows", victim->name, percent);
    victim->drive->error_percent -= percent;
    node_cut_power(victim);
    node_restore_power(victim);
    trouble_end(trouble);
}

void fault_rot(void)
{
    struct node *victim = bad_chunkserver();
    const struct inode *data = g_tree_lookup(victim->drive->root->names, "data");
    struct inode *chunks = g_tree_lookup(data->names, "chunks");
    GTreeNode *chosen = g_tree_node_first(chunks->names);
    for (uint64_t skip = dice_below((uint64_t)g_tree_nnodes(chunks->names)); skip > 0; skip--)
        chosen = g_tree_node_next(chosen);
    struct inode *file = chosen ? g_tree_node_value(chosen) : NULL;
    if (!file || file->size == 0)
        return;
    g_autofree char *name = g_strdup(g_tree_node_key(chosen));
    trouble_begin(TROUBLE_DAMAGE);
    const char *harm = "has bits flipped";
    if (dice_chance(0.1)) {
        harm = "vanishes";
        folder_change(chunks, name, NULL, NULL);
    } else if (dice_chance(0.1)) {
        harm = "is cut short";
        file_resize(file, dice_below(file->size));
    } else {
        for (uint64_t left = dice_spread(1, 200); left > 0; left--)
            file->data[dice_below(file->size)] ^= (char)(1 << dice_below(8));
    }
    trace(TRACE_FAULT, "%s on %s %s", name, victim->name, harm);
    trouble_end(TROUBLE_DAMAGE);
}
