#include "common/wire/reed_solomon.h"

#include <isa-l/erasure_code.h>
#include <string.h>

void reed_solomon_prepare(struct reed_solomon *plan, uint32_t coding, uint32_t sources,
                          uint32_t targets)
{
    unsigned data = policy_data(coding), count = policy_fragments(coding);
    INVARIANT(policy_is_coding(coding));
    INVARIANT((unsigned)__builtin_popcount(sources) == data && !(sources & targets) &&
              (sources | targets) >> count == 0);
    plan->data = data;
    plan->sources = sources;
    plan->targets = targets;

    /* Row i of the generator makes block i from the data. The inverse of the sources' rows makes
     * the data from the sources, so their product makes block i from the sources. */
    uint8_t generator[FRAGMENTS_MAX * POLICY_DATA_MAX];
    uint8_t known[POLICY_DATA_MAX * POLICY_DATA_MAX], inverse[POLICY_DATA_MAX * POLICY_DATA_MAX];
    uint8_t wanted[POLICY_PARITY_MAX * POLICY_DATA_MAX] = {0};
    gf_gen_cauchy1_matrix(generator, (int)count, (int)data);
    for (unsigned i = 0, row = 0; i < count; i++)
        if (sources >> i & 1)
            memcpy(known + data * row++, generator + data * i, data);
    INVARIANT(gf_invert_matrix(known, inverse, (int)data) == 0);
    unsigned rows = 0;
    for (unsigned i = 0; i < count; i++) {
        if (!(targets >> i & 1))
            continue;
        for (unsigned column = 0; column < data; column++)
            for (unsigned j = 0; j < data; j++)
                wanted[data * rows + column] ^=
                    gf_mul(generator[data * i + j], inverse[data * j + column]);
        rows++;
    }
    ec_init_tables((int)data, (int)rows, wanted, plan->tables);
}

static int select_blocks(uint8_t *const *blocks, uint32_t mask, uint8_t **selected)
{
    int count = 0;
    for (; mask; mask &= mask - 1)
        selected[count++] = blocks[__builtin_ctz(mask)];
    return count;
}

void reed_solomon_run(const struct reed_solomon *plan, uint8_t *const *blocks, size_t length)
{
    uint8_t *sources[POLICY_DATA_MAX], *targets[POLICY_PARITY_MAX];
    select_blocks(blocks, plan->sources, sources);
    int rows = select_blocks(blocks, plan->targets, targets);
    if (rows > 0 && length > 0)
        ec_encode_data((int)length, (int)plan->data, rows, (uint8_t *)plan->tables, sources,
                       targets);
}
