/* Reads that find a file shorter than the kernel believes it to be.
 *
 * The kernel fills the rest of a short read with zeros, and takes the new size from it. But it
 * keeps the old size if any notification about the inode came while the read was under way, and
 * then hands those zeros to the program. No notification can lower a size. So where one may have
 * come, the read is refused: it was read-ahead, which the kernel repeats page by page. Further
 * notifications are held back for a moment, so that they do not cross with the repeat. */
#pragma once

#include "fuse/client/client.h"

struct shrink {
    uint64_t size_above;  /* as far as we can tell */
    uint64_t notified_ms; /* the last time */
    uint64_t quiet_until_ms;
    /* Writes may have left incomplete pages, which the kernel reads once and without a repeat. */
    bool written;
};

/* Before each notification about the inode: false if it has to wait. */
bool shrink_may_notify(struct client *client, uint64_t ino);
/* Waits until it may. May unlock. */
void shrink_await_notify(struct client *client, uint64_t ino);

void shrink_note_size(struct client *client, uint64_t ino, uint64_t size); /* told in a reply */
void shrink_note_write(struct client *client, uint64_t ino, uint64_t end); /* through the pages */

/* Whether to fail a read that began at `began_ms` and has found `length` bytes. */
bool shrink_refuses(struct client *client, struct handle *handle,
                    const struct read_request *request, size_t length, uint64_t began_ms);
