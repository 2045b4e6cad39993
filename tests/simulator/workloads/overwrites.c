/* Several writers on one file, through descriptors that may stay open for the whole run. */
#include "tests/simulator/workloads/blocks.h"

static struct blocks blocks;

static void prepare(struct mount *observer)
{
    /* With the most blocks, the extents do not fit the smallest metadata_cache. */
    if (knob_is_on("fragmented", "on|off|off")) {
        blocks_create(&blocks, observer, "image",
                      knob_at_least("fragment_size", "100|512", PATTERN_MIN),
                      knob_at_least("fragments", "60|400|3000", 1));
        blocks_fragment(&blocks, observer);
        return;
    }
    blocks_create(&blocks, observer, "image",
                  knob_at_least("block_size", "100|4096|5000|32768", PATTERN_MIN),
                  knob_at_least("blocks", "4|32|200", 1));
}

static void step(struct worker *worker)
{
    blocks_step(&blocks, worker);
}

static void verify(struct mount *mount)
{
    blocks_verify(&blocks, mount);
}

const struct workload workload_overwrites = {prepare, step, .workers = 3, .verify = verify};
