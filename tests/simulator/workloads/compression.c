/* Compression for everything on the mounts, turned on and off now and then, and a large file of its
 * own. Most bytes of such a run compress. In the end all must be stored as the policy says. */
#include "tests/simulator/workloads/blocks.h"
#include "tests/simulator/workloads/policies.h"

static struct blocks blocks;

static void prepare(struct mount *observer)
{
    MUST(policies_set(observer, "compress=zstd"));
    blocks_create(&blocks, observer, "logs", 20000, 120);
}

static void step(struct worker *worker)
{
    blocks_step(&blocks, worker);
}

static void administer(struct mount *observer)
{
    if (dice_chance(0.03))
        policies_set(observer, dice_chance(0.3) ? "compress=none" : "compress=zstd");
}

static void verify(struct mount *mount)
{
    blocks_verify(&blocks, mount);
}

static void conclude(struct mount *observer)
{
    policies_await(observer);
}

const struct workload workload_compression = {
    prepare, step, .workers = 1, .administer = administer, .verify = verify, .conclude = conclude};
