/* The calls of the C library and of others that the simulator answers in their place.
 *
 * The build passes --wrap=NAME to the linker for each definition made with OWN, so that every call
 * of NAME comes here: from the product, from LMDB, and from the simulator itself. */
#pragma once

#include <errno.h>

#define OWN(name) __wrap_##name
/* A second name for a call, such as LMDB's `open` for our `open64`. */
#define OWN_ALSO(other, name)                                                                      \
    extern __typeof__(OWN(name)) OWN(other) __attribute__((alias("__wrap_" #name)))
/* A call that has nothing to do here. */
#define OWN_AS_NOTHING(name)                                                                       \
    int OWN(name)(void)                                                                            \
    {                                                                                              \
        return 0;                                                                                  \
    }

/* From a negative errno to the C library's convention. */
static inline long own_result(long code)
{
    if (code >= 0)
        return code;
    errno = (int)-code;
    return -1;
}
