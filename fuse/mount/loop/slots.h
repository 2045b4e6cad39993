/* The memory that the kernel's requests are read into. A slot has room for the longest request, but
 * only the pages that one has touched take memory.
 *
 * The loop's mutex guards all of this. */
#pragma once

#include <linux/fuse.h>
#include <stdbool.h>
#include <stddef.h>

#include "common/base/error.h"

enum {
    REQUEST_BYTES = 1 << 20, /* of data, at most */
    SLOT_ROOM = REQUEST_BYTES + 8192,
};

struct slot {
    struct fuse_in_header *request; /* SLOT_ROOM bytes */
    uint32_t opcode;                /* as the kernel sent it */
    uint32_t number;                /* from 0 */
    size_t touched;                 /* bytes that take memory, beyond those that always do */
};

struct slots;

struct slots *slots_new(void);
void slots_free(struct slots *slots); /* all must have been put back */

/* NULL if there is no memory for another. */
struct slot *slots_take(struct slots *slots);
/* Call when a request has arrived in the slot. Returns how many of its bytes are bulk: those that
 * slots_shrink would free. */
size_t slots_note_request(struct slots *slots, struct slot *slot);
/* Frees the bulk of a slot that has been taken. The request's headers stay. */
void slots_shrink(struct slots *slots, struct slot *slot);
/* Shrinks it if all slots together have more bulk than `keep`. */
void slots_put(struct slots *slots, struct slot *slot, size_t keep);
void slots_shrink_unused(struct slots *slots);
