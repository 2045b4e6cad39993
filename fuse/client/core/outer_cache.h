/* A cache that keeps the client's answers outside it, as the kernel does for a mount. The client
 * returns a lease to the master only once this has let go of what the lease covers.
 *
 * None of these may block. All but `advance` are called with the client's lock held, and so must
 * not call the client. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

struct revocation; /* the outer cache's own */

struct lease_loss {
    uint64_t ino;   /* 0 for every inode */
    uint32_t lease; /* LEASE_* bits */
    bool recalled;  /* another mount is waiting */
    bool data;      /* to change the file's bytes */
};

#define REVOCATION_DONE 0

struct outer_cache {
    void *context;
    /* NULL if nothing has to be waited for. */
    struct revocation *(*revoke)(void *context, const struct lease_loss *loss);
    /* Returns the clock_ms by which to call again. After REVOCATION_DONE it has been freed. */
    uint64_t (*advance)(void *context, struct revocation *revocation);
    /* Bytes that the client has served or accepted may not be the file's. 0 for every inode. */
    void (*distrust)(void *context, uint64_t ino);
    /* Whether an orphan that is not open can be left to the master to destroy. */
    bool (*abandon)(void *context, uint64_t ino);
    /* The master's store has been rebuilt, so an abandoned inode may have its names again. */
    void (*revive)(void *context);
    /* The file may have grown while `growth_told` was set, or that has ended. */
    void (*watch)(void *context, uint64_t ino);
};
