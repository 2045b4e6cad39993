/* Reads the kernel's requests, and serves each in a thread of its own. It takes the place of
 * libfuse's loop, so that it can bound the memory of requests, see each before libfuse does, and
 * serve those that a predecessor has left unanswered.
 *
 * One thread calls the functions that take a `loop`. */
#pragma once

#include <sys/uio.h>

#include "fuse/mount/loop/slots.h"

struct loop;

struct loop_settings {
    int device; /* /dev/fuse */
    int slots;  /* a file in memory */
    int spill;  /* from spill_open, or -1 */
    int ended;  /* an eventfd, which is written once the device cannot be read any more */
    /* The most bytes of WRITEs that are served from memory at once, and that idle slots keep. */
    size_t bulk_bytes;
    /* `request` is the slot's, or a copy. Its opcode may be changed unless it is a WRITE. */
    void (*serve)(void *context, struct fuse_in_header *request);
    void *context;
};

/* Any predecessor must have died. Nothing is served until loop_resume. */
int loop_new(const struct loop_settings *settings, struct loop **loop, struct error *error);
void loop_free(struct loop *loop);
/* Before loop_resume: the slots of the requests that the predecessor has left. */
const GList *loop_inherited(const struct loop *loop);

void loop_resume(struct loop *loop);
void loop_tick(struct loop *loop); /* every second */
/* Reads no more requests. Those that it has are still served. */
void loop_pause(struct loop *loop);
/* For a paused loop whose process is about to exit. No reply is under way afterwards, or begins. */
void loop_freeze(struct loop *loop);
/* From now on new requests are failed. What is under way may be waiting for one of those. */
void loop_refuse(struct loop *loop);
/* After that. Returns once `wind_down` is true and no request is being served. The result is 0, or
 * why the device could not be read, unless that was an unmount. */
int loop_finish(struct loop *loop, bool (*wind_down)(void *context));

/* The rest is about the request that the calling thread is serving. */

const struct slot *loop_slot(void); /* NULL if there is none */
void *loop_context(void);
/* writev, for replies. */
ssize_t loop_write(int device, const struct iovec *parts, int count);
void loop_fail(int number); /* replies with that errno */

/* For a request that may be answered after `serve` has returned, by any thread. */
struct held_request {
    struct loop *loop;
    struct slot *slot;
};

struct held_request loop_hold(void);
/* Runs `answer` as the thread that serves the request, and ends the hold. */
void loop_answer(struct held_request held, void (*answer)(void *argument), void *argument);
