/* Faults of disks. Only one chunkserver of a run ever damages what it holds, so that every byte
 * keeps a good copy, and the checks can ask for all of them. */
#include <string.h>

#include "tests/simulator/faults/fault.h"
#include "tests/simulator/world/drive.h"
#include "tests/simulator/world/knobs.h"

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
    victim->has_damaged_chunks = !of_master;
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
    const struct inode *data = g_tree_lookup(victim->drive->root->names, "data2");
    if (!data || !g_tree_lookup(data->names, "chunks") || dice_chance(0.5))
        data = g_tree_lookup(victim->drive->root->names, "data");
    struct inode *chunks = g_tree_lookup(data->names, "chunks");
    GTreeNode *chosen = g_tree_node_first(chunks->names);
    for (uint64_t skip = dice_below((uint64_t)g_tree_nnodes(chunks->names)); skip > 0; skip--)
        chosen = g_tree_node_next(chosen);
    struct inode *file = chosen ? g_tree_node_value(chosen) : NULL;
    if (!file || file->size == 0)
        return;
    g_autofree char *name = g_strdup(g_tree_node_key(chosen));
    trouble_begin(TROUBLE_DAMAGE);
    victim->has_damaged_chunks = true;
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

static void spoil_store(struct inode *file)
{
    for (uint64_t left = dice_spread(1, 30); left > 0 && file->size >= DRIVE_BLOCK; left--) {
        uint64_t blocks = file->size / DRIVE_BLOCK;
        char *block = file->data + dice_below(blocks) * DRIVE_BLOCK;
        if (dice_chance(0.01))
            file_resize(file, dice_below(file->size));
        else if (dice_chance(0.2))
            memset(block, 0, DRIVE_BLOCK);
        else
            block[dice_below(DRIVE_BLOCK)] ^= (char)(1 << dice_below(8));
    }
}

/* Of one master of a run, and only while the others can catch up without it. The restart has it
 * look for what it has not come across by then. */
void fault_store_rot(void)
{
    static struct node *victim;
    if (node_count(NODE_MASTER) == 1 || strcmp(knob("etcd_log_size", "default"), "default") != 0)
        return;
    victim = victim ? victim : fault_victim(NODE_MASTER);
    const struct inode *data = g_tree_lookup(victim->drive->root->names, "data");
    struct inode *file = data ? g_tree_lookup(data->names, "data.mdb") : NULL;
    if (!file)
        return;
    trouble_begin(TROUBLE_MASTER_DISK);
    spoil_store(file);
    fault_last("the store of %s rots; a restart follows", victim->name);
    node_cut_power(victim);
    node_restore_power(victim);
    trouble_end(TROUBLE_MASTER_DISK);
}
