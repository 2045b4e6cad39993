/* Random numbers: the kernel's, GLib's, OpenSSL's and the seed of jansson's tables. */
#define OPENSSL_SUPPRESS_DEPRECATED
#include <glib.h>
#include <jansson.h>
#include <openssl/rand.h>

#include "tests/simulator/system/own.h"
#include "tests/simulator/world/dice.h"

ssize_t OWN(getrandom)(void *bytes, size_t length, unsigned flags)
{
    dice_fill(bytes, length);
    return (ssize_t)length;
}

double OWN(g_random_double)(void)
{
    return (double)(dice_roll() >> 11) / 0x1p53;
}

gint32 OWN(g_random_int_range)(gint32 begin, gint32 end)
{
    return begin + (gint32)dice_below((uint64_t)((int64_t)end - begin));
}

/* A stream of its own, since how much OpenSSL draws for a key depends on its version. */
static int openssl_bytes(unsigned char *bytes, int length)
{
    static uint64_t state;
    state = state ? state : dice_roll();
    for (int i = 0; i < length; i++)
        bytes[i] = (unsigned char)dice_mix(state++);
    return 1;
}

static int openssl_status(void)
{
    return 1;
}

__attribute__((constructor)) static void replace_sources(void)
{
    static const RAND_METHOD method = {
        .bytes = openssl_bytes, .pseudorand = openssl_bytes, .status = openssl_status};
    RAND_set_rand_method(&method);
    json_object_seed(1);
}
