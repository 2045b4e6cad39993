/* All the chance in a run, which follows from its seed. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

void dice_seed(uint64_t seed);
uint64_t dice_roll(void);
uint64_t dice_below(uint64_t bound);
uint64_t dice_between(uint64_t least, uint64_t most);
/* The same, with each order of magnitude as likely as the next. `least` is not 0. */
uint64_t dice_spread(uint64_t least, uint64_t most);
bool dice_chance(double probability);
void dice_fill(void *bytes, size_t length);

/* Spreads every bit of `value` over the result, and rolls nothing. */
uint64_t dice_mix(uint64_t value);
