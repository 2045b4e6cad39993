/* What both ends of a mirror, and the command between them, agree on. */
#pragma once

#define MIRROR_ROUND_PREFIX "mirror-"

/* Stored in the log, so new ones go at the end. */
enum {
    MIRROR_UNLINK,
    MIRROR_LINK,
    MIRROR_UPDATE
};

enum {
    MIRROR_KEEP_USUAL = 24,
    MIRROR_KEEP_MAX = 1000,
    MIRROR_ROUND_NAME_MAX = 64,
    MIRROR_PAGE_STEPS = 256,
    MIRROR_PAGE_RANGES = 1024,
};
