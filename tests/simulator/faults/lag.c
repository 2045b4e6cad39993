#include "tests/simulator/faults/lag.h"

#include "tests/simulator/checks/pace.h"
#include "tests/simulator/cluster/settings.h"
#include "tests/simulator/world/dice.h"
#include "tests/simulator/world/drive.h"
#include "tests/simulator/world/network.h"

#define LAG (1500 * MS)

static struct {
    struct node *victim;
    struct inode *disk; /* NULL if its links are slow */
    bool spare;
    struct pace_check *check; /* NULL once it is done */
} lag;

static void slow_links(int64_t amount)
{
    FOR_EACH_NODE (node, NODE_MEMBERS | NODE_OBSERVER)
        if (node != lag.victim)
            network_link(lag.victim, node)->lag += amount;
}

static void check_pace(void *unused)
{
    pace_check_run(lag.check, lag.victim, LAG, lag.spare);
    lag.check = NULL;
}

void lag_begin(struct node *victim, enum lag_kind kind)
{
    GTree *folders = victim->drive->root->names;
    bool second_disk = kind != LAG_SLOW_LINK && g_tree_lookup(folders, "data2");
    lag.victim = victim;
    lag.spare = second_disk || node_count(NODE_CHUNKSERVER) > 3;
    lag.check = settings_are_cramped() ? NULL : pace_check_prepare();
    if (kind == LAG_SLOW_LINK) {
        slow_links(LAG);
    } else {
        lag.disk = g_tree_lookup(folders, second_disk && dice_chance(0.5) ? "data2" : "data");
        lag.disk->lag = kind == LAG_HUNG_DISK ? NEVER : LAG;
        /* The copies on a disk that is taken out go missing. */
        victim->has_damaged_chunks |= kind == LAG_HUNG_DISK && second_disk;
    }
    if (lag.check)
        fiber_start(node_current(), check_pace, NULL);
}

void lag_end(void)
{
    while (lag.check)
        fiber_sleep(SECOND);
    if (lag.disk)
        lag.disk->lag = 0;
    else
        slow_links(-(int64_t)LAG);
}
