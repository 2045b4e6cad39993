/* Keeping the kernel from inventing zeros when a file has shrunk on another mount.
 *
 * A short read is how the kernel learns of the new size. But it distrusts a read that crossed with
 * any drop of the inode's attributes or pages: it keeps the old size, and pads the answer. Such a
 * read must fail instead. The kernel then tries once more, and for that we keep a calm in which
 * nothing is dropped. */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

struct client;
struct handle;

/* All times here are on a clock that stands still while the daemon does, since the kernel's reads
 * and our answers then stand still too. */
struct shrink_clock {
    uint64_t now_ms;
    uint64_t read_ms;         /* when it last moved, by clock_ms */
    uint64_t needed_until_ms; /* past that, nothing depends on it, and it may fall behind */
};

uint64_t shrink_now(struct client *client);
void shrink_tick(struct client *client);

/* Of one inode. */
struct shrink {
    uint64_t size_above; /* the most that the kernel may take the size for */
    uint64_t dropped_ms; /* the last drop that a read may have crossed with */
    uint64_t drops;      /* rises as each begins and ends */
    pid_t dropper;       /* the thread that is at it now */
    uint64_t calm_until_ms;
    bool retrying; /* the calm is for a second try, and so runs its full time */
};

void shrink_note_size(struct client *client, uint64_t ino, uint64_t size);
/* The kernel has made another call on the inode, so it is done with the last short answer. */
void shrink_note_call(struct client *client, uint64_t ino);

/* As an open is answered: no read through the handle can cross with a drop that is over. */
void shrink_note_open(struct client *client, struct handle *handle);

/* Around each drop. False during a calm. */
bool shrink_begin_drop(struct client *client, uint64_t ino);
void shrink_end_drop(struct client *client, uint64_t ino);

/* Before a short answer that ends at `end`, to a read of `wanted` bytes that reached us at
 * `asked_ms`. May unlock. */
bool shrink_allows_answer(struct client *client, const struct handle *handle, size_t wanted,
                          uint64_t end, uint64_t asked_ms);
