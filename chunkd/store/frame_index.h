/* The payload of a compressed chunk, and finding frames in it. This is stored.
 *
 *   | frames | zeros | where each frame begins, and the last one ends | plain slices | checksum |
 *
 * 1. Frame i holds the plain slices from i * FRAME_SLICES on. Only the last may have fewer.
 * 2. The index ends where the last slice of the payload does. Its numbers have 4 bytes and are
 *    little-endian, and its checksum is the CRC32C of the others.
 * 3. To all that stores, copies, checks or encodes it, this is a payload like any other. */
#pragma once

#include "common/wire/frame.h"

/* Where the stored slices of one compressed chunk come from. */
struct frame_source {
    uint64_t chunk;
    uint32_t slices; /* that are stored; only frame_index_read needs it */
    /* Their payloads, checked, and all of them or an error. */
    int (*read)(void *context, uint32_t first, uint32_t count, uint8_t *payload,
                struct error *error);
    void *context;
};

/* A g_atomic_rc_box. */
struct frame_index {
    uint32_t slices; /* plain ones */
    uint32_t count;  /* of frames */
    uint32_t offsets[];
};

/* The caller sets the offsets that follow the first. */
struct frame_index *frame_index_new(uint32_t plain_slices);
void frame_index_unref(void *index); /* NULL is no error */

/* What follows the frames in the payload. The caller frees it. */
uint8_t *frame_index_pack(const struct frame_index *index, size_t *length);

/* Both fail with -E_DAMAGED if what they read makes no sense. */
int frame_index_read(const struct frame_source *source, struct frame_index **index,
                     struct error *error);

/* The frames that hold some plain slices, end to end. */
struct frame_run {
    uint8_t *buffer; /* for the caller to free, also after a failure */
    struct bytes left;
};

/* The slices must exist. Each frame's header has been checked against the index. */
int frame_index_fetch(const struct frame_source *source, const struct frame_index *index,
                      uint32_t first, uint32_t count, struct frame_run *run, struct error *error);

/* Takes the next frame off the run, and returns its bytes; NULL after the last. */
const uint8_t *frame_run_next(struct frame_run *run, struct frame *frame);
