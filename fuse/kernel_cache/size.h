/* What we know of the kernel's i_size, and when a short read is safe.
 *
 * The kernel pads a short read with zeros, and then lowers i_size to hide them. But it skips that
 * if the inode was *disturbed* since it issued the read: by a notification, a write, a reply with
 * attributes or another short read.
 *   1. The kernel issues a read of a file whose i_size is 5000.
 *   2. We drop the inode's attributes.
 *   3. The file has been cut to 100 bytes, so we answer with 100.
 *   4. i_size stays 5000, and the reader gets 4900 zeros.
 * So a read may end below `high` only if it is *fresh*: known to have been issued after the last
 * disturbance. A read keeps its pages locked, and a drop waits for those. So every read that is
 * unanswered when an undisturbed drop of its pages has ended is fresh. */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

struct cached_inode;
struct kernel_cache;
struct kernel_call;

#define OFFSET_END UINT64_MAX

struct range {
    uint64_t from, to;
};

static inline bool range_contains(struct range range, uint64_t offset)
{
    return range.from <= offset && offset < range.to;
}

static inline bool range_overlaps(struct range a, struct range b)
{
    return a.from < b.to && b.from < a.to;
}

/* The least range that has both. `a` may be empty. */
static inline struct range range_span(struct range a, struct range b)
{
    if (a.from >= a.to)
        return b;
    return (struct range){a.from < b.from ? a.from : b.from, a.to > b.to ? a.to : b.to};
}

/* A reply that takes i_size down to `size`, once the kernel has acted on it. */
struct lowering {
    enum {
        LOWERING_NONE,
        LOWERING_POSSIBLE,  /* it may have been disturbed already */
        LOWERING_LIKELY,    /* unless it is disturbed from now on */
        LOWERING_CERTAIN,   /* the kernel ignores no such reply */
        LOWERING_SHORT_READ /* nothing may disturb it */
    } state;
    pid_t thread;
    uint64_t size;
};

struct cached_size {
    uint64_t low, high; /* i_size is between these, or will be once our replies have arrived */
    struct lowering lowering;
    uint64_t told, told_ms; /* the largest size in a reply that may yet disturb, and the last */
    uint64_t last;          /* the size in the last reply that was not sure to be ignored */
    uint64_t notified_at;   /* the ticket of the last notification that has ended */
    uint64_t changed_at;    /* and of the last local write or truncation */
    struct range cuts;      /* spans the sizes in replies that may yet lower i_size */
    uint64_t cut_at;        /* the ticket of the last of those */
};

enum {
    FRESH_RANGES = 8
};

struct size_traffic {
    uint32_t notifying, shortening; /* notifications and short reads that are being sent */
    uint32_t changing;              /* local writes and truncations that are being served */
    uint64_t disturbed_at, disturbed_ms;
    pid_t shortener; /* if a short read was the last disturbance: its thread; else 0 */
    /* Reads that overlap one of these are fresh, if they are of that thread or it is 0. */
    struct {
        struct range range;
        pid_t thread;
    } fresh[FRESH_RANGES];
    uint32_t fresh_count;
};

/* i_size may become this large. */
void size_allow(struct cached_inode *inode, uint64_t size);
/* Before a reply with this size. The kernel ignores one that is disturbed, unless it is `forced`.
 * False if it is sure to. */
bool size_tell(const struct kernel_call *call, struct cached_inode *inode, uint64_t size,
               bool forced);
/* Whether the kernel may yet take a reply that makes it zero part of this range. */
bool size_may_be_cut(struct kernel_cache *cache, const struct cached_inode *inode,
                     struct range range);
void size_confirm(struct cached_inode *inode, pid_t thread);

struct notification {
    uint64_t ticket;
    pid_t disturber; /* as threads_find, at its start */
};

bool size_may_disturb(struct kernel_cache *cache, const struct cached_inode *inode);
/* Around each notification. The first waits until size_may_disturb, and may unlock. */
struct notification size_begin_notification(struct kernel_cache *cache, struct cached_inode *inode);
void size_end_notification(struct kernel_cache *cache, struct cached_inode *inode,
                           struct notification notification, struct range dropped);

/* Around a local call that changes the file. The second may unlock, and comes before the reply. */
void size_begin_change(struct kernel_cache *cache, struct cached_inode *inode);
void size_end_change(const struct kernel_call *call, struct cached_inode *inode);
/* After that, if none of the thread's earlier reads is still to be answered. */
void size_trust_thread(const struct kernel_call *call, struct cached_inode *inode);

bool size_is_fresh(struct kernel_cache *cache, const struct cached_inode *inode, pid_t thread,
                   struct range read, uint64_t end);
/* Whether the call has reached us after every disturbance that we know of. It is then fresh, unless
 * it was already on its way to us, or the kernel has yet to act on a reply. */
bool size_seems_fresh(const struct kernel_call *call, const struct cached_inode *inode);
/* Whether the call has reached us so long after every disturbance that a thread which had issued it
 * before one would count as held up: see threads.h. */
bool size_has_settled(const struct kernel_call *call, const struct cached_inode *inode,
                      uint64_t arrived_ms, uint64_t end);
/* For a single page. A lower one than the last is from the thread's next call: see reads.c. */
bool size_follows_own_short_read(const struct kernel_call *call, const struct cached_inode *inode,
                                 uint64_t end);
/* Before a read is failed. Its repetition will be fresh, if nothing disturbs. */
void size_expect_again(const struct kernel_call *call, struct cached_inode *inode,
                       struct range read);
/* Around the reply to a fresh read that ends at `end`, below `high`. */
void size_begin_short_read(const struct kernel_call *call, struct cached_inode *inode,
                           struct range read, uint64_t end);
void size_end_short_read(struct kernel_cache *cache, struct cached_inode *inode);
