/* A local file without a name, for the bytes of WRITEs that wait while memory is short.
 *
 * The kernel hands requests over in order and in whole. So a WRITE cannot be left with it without
 * holding up the reads, fsyncs and interrupts behind it, and a waiting WRITE may need one of those.
 * Nor can it be spliced into a pipe. That takes a privilege at this size, and the pipe only refers
 * to cached pages, which a truncation from another mount would zero meanwhile.
 *
 * The kernel writes this file's pages out, and frees them, when it needs the memory. Thread-safe.
 */
#pragma once

#include "fuse/mount/loop/slots.h"

struct spill;

/* Call before mounting, so that `folder` cannot lead into the mount itself. */
int spill_open(const char *folder, int *fd, struct error *error);

/* `fd` stays the caller's. With -1, nothing can be stored. */
struct spill *spill_new(int fd);
void spill_free(struct spill *spill);

/* Copies a slot's request into the file, and maps the copy. NULL if that fails. Slots have their
 * places in the file by their numbers. */
void *spill_store(struct spill *spill, const struct slot *slot);
/* Maps the copy that a predecessor has made. NULL if that fails. */
void *spill_find(struct spill *spill, const struct slot *slot);
void spill_discard(struct spill *spill, const struct slot *slot, void *copy);
