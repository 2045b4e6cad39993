/* Linked into every unit test. TEST_SEED is added to the seed of each generator, so that a soak run
 * tries other values, and the same TEST_SEED repeats them. */
#include <glib.h>
#include <stdio.h>

GRand *__real_g_rand_new_with_seed(guint32 seed);

static guint32 offset;

__attribute__((constructor)) static void read_offset(void)
{
    const char *text = g_getenv("TEST_SEED");
    if (!text)
        return;
    offset = (guint32)g_ascii_strtoull(text, NULL, 10);
    printf("TEST_SEED=%u\n", offset);
    fflush(stdout);
}

GRand *__wrap_g_rand_new_with_seed(guint32 seed)
{
    return __real_g_rand_new_with_seed(seed + offset);
}
