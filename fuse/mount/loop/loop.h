/* Reads the kernel's requests, and serves each in a thread of its own. It takes the place of
 * libfuse's loop, so that it can bound the memory of requests, and see each before libfuse does. */
#pragma once

#include "fuse/mount/loop/slots.h"

struct loop;

struct loop_settings {
    int device; /* /dev/fuse */
    int spill;  /* from spill_open, or -1 */
    /* The most bytes of WRITEs that are served from memory at once, and that idle slots keep. */
    size_t bulk_bytes;
    /* `request` is the slot's, or a copy. It may be changed unless it is a WRITE. */
    void (*serve)(void *context, struct fuse_in_header *request);
    /* Asked every second, and after a signal. */
    bool (*is_over)(void *context);
    /* Called again and again once the loop is over, until it returns true and no request is being
     * served. New ones are failed meanwhile: what is under way may be waiting for one of those. */
    bool (*wind_down)(void *context);
    void *context;
};

/* Returns 0 after an unmount or once `is_over`, when no request is being served any more. */
int loop_run(const struct loop_settings *settings);

/* Of the request that this thread is serving. */
const struct slot *loop_slot(void);
