/* The generator is SplitMix64. */
#include "tests/simulator/world/dice.h"

#include <glib.h>

static uint64_t state;

uint64_t dice_mix(uint64_t value)
{
    value = (value ^ value >> 30) * UINT64_C(0xbf58476d1ce4e5b9);
    value = (value ^ value >> 27) * UINT64_C(0x94d049bb133111eb);
    return value ^ value >> 31;
}

void dice_seed(uint64_t seed)
{
    state = dice_mix(seed);
}

uint64_t dice_roll(void)
{
    return dice_mix(state += UINT64_C(0x9e3779b97f4a7c15));
}

uint64_t dice_below(uint64_t bound)
{
    return bound > 1 ? dice_roll() % bound : 0;
}

uint64_t dice_between(uint64_t least, uint64_t most)
{
    return least + dice_below(most - least + 1);
}

uint64_t dice_spread(uint64_t least, uint64_t most)
{
    uint64_t from = least << dice_below(g_bit_storage(MAX(most / least / 2, 1)) + 1);
    from = MIN(from, MAX(most / 2, least));
    return dice_between(from, MIN(2 * from, most));
}

bool dice_chance(double probability)
{
    return probability > 0 && (double)(dice_roll() >> 11) < probability * 0x1p53;
}

void dice_fill(void *bytes, size_t length)
{
    for (size_t i = 0; i < length; i++)
        ((uint8_t *)bytes)[i] = (uint8_t)dice_roll();
}
