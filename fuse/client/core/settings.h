#pragma once

#include <stdbool.h>
#include <stdint.h>

#include "common/base/error.h"

/* When a read moves atime, as in mount(8). */
enum atime_mode {
    ATIME_NEVER,
    ATIME_RELATIVE,
    ATIME_STRICT,
};

/* The texts must outlive the client. */
struct client_settings {
    const char *masters;     /* HOST[:PORT],... */
    const char *credentials; /* as `given` in common/rpc/keyring.h */
    const char *mountpoint;  /* for `gfsfs sessions` */
    const char *rack, *zone; /* where this machine is, to prefer near copies; may be NULL */
    bool soft;               /* a call fails with EIO after timeout_ms */
    uint64_t timeout_ms;
    bool writebehind;
    enum atime_mode atime;
    bool nodiratime;
    bool brief;            /* a command and not a mount: it sets few inode numbers aside at first */
    bool only_format_1;    /* reads and writes chunks as release 0.1.0 does; for the simulator */
    uint64_t write_buffer; /* bytes written and not yet committed */
    uint64_t read_cache;   /* bytes of chunks */
    const char *cache_dir; /* for those on a local disk, or NULL */
    uint64_t cache_size;
    uint64_t metadata_cache; /* bytes of attributes, names and extents */
};
