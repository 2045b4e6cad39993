/* Erasure coding for everything on the mounts, with a policy that changes now and then, and a large
 * file of its own. In the end every byte must be stored as the policy says. */
#include "tests/simulator/workloads/blocks.h"
#include "tests/simulator/workloads/policies.h"

static struct blocks blocks;

static const char *draw_coding(void)
{
    static const char *const codings[] = {"ec=2+1", "ec=2+2", "ec=3+2"};
    /* With a host to spare, unless there are only three. */
    return codings[dice_below(
        MIN(MAX(node_count(NODE_CHUNKSERVER), 4) - 3, G_N_ELEMENTS(codings)))];
}

static void prepare(struct mount *observer)
{
    MUST(policies_set(observer, draw_coding()));
    blocks_create(&blocks, observer, "archive", 20000, 120);
}

static void step(struct worker *worker)
{
    blocks_step(&blocks, worker);
}

static void administer(struct mount *observer)
{
    if (dice_chance(0.03))
        policies_set(observer, dice_chance(0.3) ? "copies=3" : draw_coding());
}

static void verify(struct mount *mount)
{
    blocks_verify(&blocks, mount);
}

static void conclude(struct mount *observer)
{
    policies_await(observer);
}

const struct workload workload_erasure = {
    prepare, step, .workers = 1, .administer = administer, .verify = verify, .conclude = conclude};
