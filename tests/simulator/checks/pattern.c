#include "tests/simulator/checks/pattern.h"

#include <glib.h>
#include <string.h>

#include "tests/simulator/world/dice.h"

enum {
    NOISY_ONE_IN = 4
};

static bool compressible;

void pattern_make_compressible(void)
{
    compressible = true;
}

uint64_t pattern_least_stored(uint64_t count)
{
    return compressible ? count / NOISY_ONE_IN : count;
}

uint64_t pattern_new_value(void)
{
    static uint64_t last;
    return ++last;
}

void pattern_fill(void *bytes, size_t length, uint64_t value, uint64_t place)
{
    uint64_t step = value ? dice_mix(dice_mix(value) + place) | 1 : 0, word = value;
    size_t at = 0, run = compressible && value % NOISY_ONE_IN ? 8 * sizeof word : sizeof word;
    for (; at + sizeof word <= length; at += sizeof word) {
        memcpy((char *)bytes + at, &word, sizeof word);
        word += at % run == 0 ? step : 0;
    }
    memcpy((char *)bytes + at, &word, length - at);
}

uint64_t pattern_value(const void *bytes)
{
    uint64_t value;
    memcpy(&value, bytes, sizeof value);
    return value;
}

bool pattern_matches(const void *bytes, size_t length, uint64_t value, uint64_t place)
{
    g_autofree char *expected = g_malloc(length);
    pattern_fill(expected, length, value, place);
    return memcmp(bytes, expected, length) == 0;
}
