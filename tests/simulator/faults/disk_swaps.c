/* `gfsfs disk`: a chunkserver gets a second disk, and one of the two is drained, removed and
 * replaced. */
#include "common/env/clock.h"
#include "common/wire/disk_states.h"
#include "tests/simulator/checks/health.h"
#include "tests/simulator/cluster/admin.h"
#include "tests/simulator/cluster/settings.h"
#include "tests/simulator/faults/fault.h"
#include "tests/simulator/world/drive.h"

static const char *const DISKS[] = {"/data", "/data2"};

static bool touched[NODES_MAX], busy[NODES_MAX];

static struct {
    const struct node *server;
    const char *path, *state;
} awaited;

static int order(const struct node *server, const char *action, const char *path)
{
    const struct disk_request request = {server->name, {random_id(), action, path}, .force = true};
    struct disk_progress progress = {0};
    for (uint64_t until = now() + MINUTE; now() < until; fiber_sleep(300 * MS)) {
        SCOPED_ARENA(arena);
        int code = admin_call(progress.known ? route_disk_poll() : route_disk_order(), &request,
                              &progress, &arena);
        if (code || (progress.done && !disk_report_is(&progress.now.disk, "removing")))
            return code;
    }
    return -ETIMEDOUT;
}

/* The state "" is that of a disk which the server does not have. */
static bool has_state(const struct node *server, const char *path, const char *state)
{
    SCOPED_ARENA(arena);
    const struct disk_request request = {server->name, {.path = path}};
    struct disk_progress progress;
    return admin_call(route_disk_poll(), &request, &progress, &arena) == 0 &&
           disk_report_is(&progress.now.disk, state);
}

/* Only the second, since the first may be the only one that the server's flags name. False if the
 * server keeps it busy. */
static bool pull(const struct node *server, const char *path)
{
    struct drive *drive = server->drive;
    const struct inode *folder = g_tree_lookup(drive->root->names, &path[1]);
    for (guint i = 0; i < drive->descriptors->len; i++) {
        const struct descriptor *held = drive->descriptors->pdata[i];
        if (held && (held->inode == folder || held->inode->top == folder))
            return false;
    }
    if (path == DISKS[1])
        folder_change(drive->root, &path[1], NULL, NULL);
    return true;
}

void fault_disk_swap(void)
{
    const struct node *server = fault_victim(NODE_CHUNKSERVER);
    const char *path = DISKS[dice_below(2)];
    if (busy[server->index])
        return;
    busy[server->index] = touched[server->index] = true;
    if (settings_are_cramped())
        trouble_begin(TROUBLE_ROOM);
    if (order(server, "add", DISKS[1]) == 0 && order(server, "drain", path) == 0) {
        fault_last("%s of %s is drained", path, server->name);
        bool drained = has_state(server, path, "drained");
        if (order(server, "remove", path) == 0) {
            if (drained)
                pull(server, path);
            fault_last("%s of %s is removed", path, server->name);
            order(server, "add", path);
        }
        order(server, "undrain", path);
    }
    if (settings_are_cramped())
        trouble_end(TROUBLE_ROOM);
    busy[server->index] = false;
}

static bool are_all_in_use(GString *obstacle)
{
    FOR_EACH_NODE (server, NODE_CHUNKSERVER) {
        for (size_t i = 0; i < G_N_ELEMENTS(DISKS) && touched[server->index]; i++) {
            int code = order(server, "add", DISKS[i]);
            if (code == -EEXIST)
                order(server, "remove", DISKS[i]);
            if (code || order(server, "undrain", DISKS[i]))
                g_string_append_printf(obstacle, " %s does not take %s", server->name, DISKS[i]);
        }
    }
    return obstacle->len == 0;
}

void disk_swaps_cancel(void)
{
    health_await("disks", are_all_in_use);
}

static bool is_as_awaited(GString *obstacle)
{
    g_string_printf(obstacle, " %s of %s is not \"%s\"", awaited.path, awaited.server->name,
                    awaited.state);
    return has_state(awaited.server, awaited.path, awaited.state);
}

static void require_order(const char *action, const char *state)
{
    int code = order(awaited.server, action, awaited.path);
    REQUIRE(code == 0, "disks", "%s of %s on %s: %s", action, awaited.path, awaited.server->name,
            error_name(code));
    awaited.state = state;
    health_await("disks", is_as_awaited);
}

/* The mounts read everything afterwards. */
void disk_swaps_conclude(void)
{
    struct node *chosen = NULL;
    FOR_EACH_NODE (server, NODE_CHUNKSERVER)
        chosen = touched[server->index] ? server : chosen;
    if (!chosen || settings_are_cramped())
        return;
    awaited.server = chosen;
    awaited.path = DISKS[dice_below(2)];
    require_order("drain", "drained");
    require_order("remove", "");
    REQUIRE(pull(chosen, awaited.path), "disks", "%s keeps %s busy", chosen->name, awaited.path);
    trouble_begin(TROUBLE_ANY);
    node_cut_power(chosen);
    trace(TRACE_FAULT, "%s loses power, without %s", chosen->name, awaited.path);
    node_restore_power(chosen);
    const char *other = DISKS[awaited.path == DISKS[0]];
    while (order(chosen, "undrain", other) == -EHOSTDOWN)
        fiber_sleep(SECOND);
    trouble_end(TROUBLE_ANY);
    REQUIRE(has_state(chosen, other, "ok") && has_state(chosen, awaited.path, ""), "disks",
            "%s has other disks than before its restart", chosen->name);
    /* A policy may need the label that only that disk had. */
    if (settings_tier_layout() == TIERS_BY_DISK)
        disk_swaps_cancel();
    health_check();
}
