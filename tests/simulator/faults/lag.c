#include "tests/simulator/faults/lag.h"

#include <string.h>

#include "tests/simulator/checks/pace.h"
#include "tests/simulator/cluster/admin.h"
#include "tests/simulator/cluster/settings.h"
#include "tests/simulator/world/dice.h"
#include "tests/simulator/world/drive.h"
#include "tests/simulator/world/knobs.h"
#include "tests/simulator/world/network.h"
#include "tests/simulator/world/trace.h"

#define LAG (1500 * MS)
#define CHECK_TIME (10 * MINUTE)
#define STOP_TIME (15 * SECOND)
#define START_TIME (90 * SECOND) /* the longest disk_timeout, and time to join */

static struct {
    struct node *victim;
    struct inode *disk; /* NULL if its links are slow */
    bool spare;
    bool restarts;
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
        lag.restarts = kind == LAG_HUNG_DISK && second_disk;
        victim->has_damaged_chunks |= lag.restarts;
    }
    if (lag.check)
        fiber_start(node_current(), check_pace, NULL);
}

/* Status names only the disks of a server that is live. */
static bool is_named_as_hung(void)
{
    SCOPED_ARENA(arena);
    struct cluster_status status;
    admin_require(route_status(), &(struct nothing){0}, &status, &arena);
    for (size_t i = 0; i < status.problems_count; i++)
        if (strstr(status.problems[i], lag.victim->name) && strstr(status.problems[i], " is hung"))
            return true;
    return false;
}

static void await_check(void)
{
    for (uint64_t began = now(); lag.check; fiber_sleep(SECOND))
        REQUIRE(now() - began < CHECK_TIME, "pace", "calls make no progress beside %s",
                lag.victim->name);
}

void lag_restart(void)
{
    const char *way = lag.restarts ? knob_word("lasting_restart", "stop|stop|kill|off") : "off";
    if (strcmp(way, "off") == 0)
        return;
    await_check();
    struct node *victim = lag.victim;
    trace(TRACE_FAULT, "%s is restarted while its disk hangs: %s", victim->name, way);
    node_hold(victim);
    if (strcmp(way, "stop") == 0)
        node_terminate(victim);
    else
        node_kill(victim);
    for (uint64_t began = now(); victim->running; fiber_sleep(100 * MS))
        REQUIRE(now() - began < STOP_TIME, "restart", "%s does not stop", victim->name);
    while (is_named_as_hung())
        fiber_sleep(SECOND);
    node_release(victim);
    for (uint64_t began = now(); !is_named_as_hung(); fiber_sleep(SECOND))
        REQUIRE(now() - began < START_TIME, "restart", "%s does not start with its sound disk",
                victim->name);
}

void lag_end(void)
{
    await_check();
    if (lag.disk)
        lag.disk->lag = 0;
    else
        slow_links(-(int64_t)LAG);
}
