/* Threads that may still be acting on one of our replies.
 *
 * The kernel does much of its work after a reply, in the thread that asked, and never says when it
 * is done. The next request from that thread proves it. A thread that sends none is taken to be
 * done after THREAD_GRACE_MS; that is the limit which docs/reference/semantics.md puts on reads
 * through pages. Only inodes whose size is in motion have such threads. */
#pragma once

#include <glib.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <sys/types.h>

struct cached_inode;
struct kernel_cache;

enum {
    THREAD_GRACE_MS = 250
};

enum thread_doing {
    THREAD_AT_END = 1,    /* may hold the padded last page, and has yet to look at i_size */
    THREAD_RESIZES = 2,   /* will set i_size from a reply, and zero the page past it */
    THREAD_DISTURBS = 4,  /* will do what makes the kernel ignore short reads */
    THREAD_SHORTENS = 8,  /* will lower i_size after a short read, unless that is disturbed */
    THREAD_CONFIRMS = 16, /* its end confirms the inode's `lowering` */
};

struct threads {
    GQueue marks;      /* oldest first */
    atomic_uint count; /* of those, readable without the mutex */
};

void threads_free(struct threads *threads);
/* Before the reply. `doing` has bits of enum thread_doing. */
void threads_mark(struct kernel_cache *cache, pid_t thread, const struct cached_inode *inode,
                  unsigned doing);
void threads_note_return(struct kernel_cache *cache, pid_t thread);
/* Ends the mark that was made with just this `doing`. */
void threads_note_done(struct kernel_cache *cache, pid_t thread, const struct cached_inode *inode,
                       unsigned doing);
void threads_expire(struct kernel_cache *cache);

#define THREADS_NONE 0
#define THREADS_SEVERAL (-1)

/* The one thread that is doing any of those things to the inode, or one of the two above. */
pid_t threads_find(struct kernel_cache *cache, const struct cached_inode *inode, unsigned doing);
/* Waits for the next change of anything, if a thread that was marked before the ticket is still
 * doing any of those things. False if none is. May unlock. */
bool threads_await(struct kernel_cache *cache, const struct cached_inode *inode, unsigned doing,
                   uint64_t ticket);
