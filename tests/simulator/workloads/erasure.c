/* Erasure coding for everything on the mounts, with a policy that changes now and then, and a large
 * file of its own. In the end every byte must be stored as the policy says. */
#include "tests/simulator/checks/health.h"
#include "tests/simulator/cluster/admin.h"
#include "tests/simulator/workloads/blocks.h"

static struct blocks blocks;
static uint64_t root;

static const char *draw_coding(void)
{
    static const char *const codings[] = {"ec=2+1", "ec=2+2", "ec=3+2"};
    /* With a host to spare, unless there are only three. */
    return codings[dice_below(
        MIN(MAX(node_count(NODE_CHUNKSERVER), 4) - 3, G_N_ELEMENTS(codings)))];
}

static int set_policy(const char *policy)
{
    SCOPED_ARENA(arena);
    trace(TRACE_PHASE, "the policy becomes %s", policy);
    return admin_call(route_policy_set(), &(struct policy_request){.ino = root, .policy = policy},
                      &(struct policy_status){0}, &arena);
}

static void prepare(struct mount *observer)
{
    root = observer->root;
    MUST(set_policy(draw_coding()));
    blocks_create(&blocks, observer, "archive", 20000, 120);
}

static void step(struct worker *worker)
{
    blocks_step(&blocks, worker);
}

static void administer(struct mount *observer)
{
    if (dice_chance(0.03))
        set_policy(dice_chance(0.3) ? "copies=3" : draw_coding());
}

static void verify(struct mount *mount)
{
    blocks_verify(&blocks, mount);
}

static bool is_done(GString *obstacle)
{
    SCOPED_ARENA(arena);
    struct policy_status status;
    admin_require(route_policy(), &(struct policy_request){.ino = root, .wait_ms = 2000}, &status,
                  &arena);
    g_string_append_printf(obstacle, " %" PRIu64 " of %" PRIu64 " bytes are stored as %s",
                           status.done_bytes, status.bytes, status.policy);
    for (size_t i = 0; i < status.waiting_count; i++)
        g_string_append_printf(obstacle, "\n  %s", status.waiting[i]);
    return status.done;
}

static void conclude(struct mount *observer)
{
    health_await("policy", is_done);
}

const struct workload workload_erasure = {
    prepare, step, .workers = 1, .administer = administer, .verify = verify, .conclude = conclude};
