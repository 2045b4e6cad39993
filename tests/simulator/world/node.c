#include "tests/simulator/world/node.h"

#include <string.h>

#include "common/base/error.h"
#include "tests/simulator/world/dice.h"
#include "tests/simulator/world/drive.h"
#include "tests/simulator/world/network.h"
#include "tests/simulator/world/trace.h"

static struct node *nodes[NODES_MAX];
static unsigned count;

struct node *node_new(const char *kind, enum node_role role, int (*main)(struct node *),
                      void *program)
{
    REQUIRE(count < NODES_MAX, "usage", "there is room for %d nodes", NODES_MAX);
    struct node *node = g_new(struct node, 1);
    *node = (struct node){.name = g_strdup_printf("%s%u", kind, node_count(role) + 1),
                          .index = count,
                          .role = role,
                          .main = main,
                          .program = program,
                          .clock = {.reading = dice_spread(5 * SECOND, 100000 * MINUTE)},
                          .drive = drive_new(),
                          .holds = 1};
    node->drive->garbles = role == NODE_CHUNKSERVER;
    node->clock.wall_offset = (int64_t)(1800000000 * SECOND - node->clock.reading);
    return nodes[count++] = node;
}

struct node *node_current(void)
{
    return fiber_current() ? fiber_node(fiber_current()) : NULL;
}

struct node *node_named(const char *address)
{
    size_t length = strcspn(address, ":");
    for (unsigned i = 0; i < count; i++)
        if (strncmp(nodes[i]->name, address, length) == 0 && !nodes[i]->name[length])
            return nodes[i];
    return NULL;
}

struct node *node_next(const struct node *after, unsigned roles)
{
    for (unsigned i = after ? after->index + 1 : 0; i < count; i++)
        if (nodes[i]->role & roles)
            return nodes[i];
    return NULL;
}

unsigned node_count(unsigned roles)
{
    unsigned found = 0;
    FOR_EACH_NODE (node, roles)
        found++;
    return found;
}

struct node *node_draw(unsigned roles)
{
    uint64_t skip = dice_below(node_count(roles));
    FOR_EACH_NODE (node, roles)
        if (skip-- == 0)
            return node;
    return NULL;
}

static void run_main(void *context)
{
    struct node *node = context;
    node_exit(node->main(node));
}

static void start_if_due(void *context)
{
    struct node *node = context;
    if (node->running || node->holds)
        return;
    node->running = true;
    node->terminated = node->awaits_signals = node->hung_up = false;
    node->may_exit = node->drive->full || node->drive->error_percent;
    node->starts++;
    fiber_start(node, run_main, node);
}

static void restart_later(void *node)
{
    fiber_sleep(dice_between(100 * MS, 2 * SECOND));
    start_if_due(node);
}

void node_hold(struct node *node)
{
    node->holds++;
}

void node_release(struct node *node)
{
    node->holds--;
    start_if_due(node);
}

void node_terminate(struct node *node)
{
    node->terminated = true;
    fiber_wake_all(&node->signalled);
}

void node_hang_up(struct node *node)
{
    node->hung_up = true;
    fiber_wake_all(&node->signalled);
}

void node_kill(struct node *node)
{
    node->running = false;
    fibers_kill(node);
    network_close_all(node);
    drive_close_all(node->drive);
    fiber_start(node_next(NULL, NODE_OBSERVER), restart_later, node);
}

void node_exit(int status)
{
    struct node *node = node_current();
    trace(TRACE_FAULT, "%s exits with status %d", node->name, status);
    REQUIRE(node->may_exit || (node->terminated && node->holds && status == 0), "exit",
            "%s has ended with status %d, and no fault of its disk explains it", node->name,
            status);
    node_kill(node);
    for (;;)
        fiber_wait(NULL, NEVER);
}

void node_cut_power(struct node *node)
{
    node_hold(node);
    node->outages++;
    node->has_lost_power = true;
    node_kill(node);
    drive_cut_power(node->drive);
    uint64_t before = node_clock_read(node);
    node->clock.set_at = now();
    node->clock.reading = dice_between(5 * SECOND, MINUTE);
    node->clock.wall_offset += (int64_t)(before - node->clock.reading);
}

void node_restore_power(struct node *node)
{
    node->outages--;
    node_release(node);
}

void node_pause(struct node *node)
{
    node->pauses++;
}

void node_resume(struct node *node)
{
    if (--node->pauses == 0)
        fiber_wake_all(&node->paused);
}

uint64_t node_clock_read(const struct node *node)
{
    const struct node_clock *clock = &node->clock;
    uint64_t elapsed = now() - clock->set_at;
    return clock->reading + (uint64_t)((double)elapsed * (1 + (double)clock->drift_ppm / 1e6));
}

uint64_t node_clock_until(const struct node *node, uint64_t duration)
{
    return now() + (uint64_t)((double)duration / (1 + (double)node->clock.drift_ppm / 1e6)) + 1;
}

void node_clock_drift(struct node *node, int64_t drift_ppm)
{
    node->clock.reading = node_clock_read(node);
    node->clock.set_at = now();
    node->clock.drift_ppm = drift_ppm;
}

const char *node_role_name(enum node_role role)
{
    static const char *const names[] = {"the masters", "the chunkservers", "the mounts", "etcd"};
    return names[g_bit_nth_lsf(role, -1)];
}
