/* Reed-Solomon over GF(2^8), on ISA-L. Of K + M equally long blocks, the first K are the data and
 * any K give all the others. The parity comes from gf_gen_cauchy1_matrix: that is stored, and can
 * never change. */
#pragma once

#include "common/wire/policy.h"

/* How to compute some blocks from K others. Sets of blocks are bit masks. */
struct reed_solomon {
    unsigned data;
    uint32_t sources, targets;
    uint8_t tables[32 * POLICY_DATA_MAX * POLICY_PARITY_MAX];
};

/* `sources` has exactly K members, and `targets` has others. To encode, they are the first K. */
void reed_solomon_prepare(struct reed_solomon *plan, uint32_t coding, uint32_t sources,
                          uint32_t targets);

/* `blocks` has K + M entries, of which only the sources and targets are used. */
void reed_solomon_run(const struct reed_solomon *plan, uint8_t *const *blocks, size_t length);
