/* Keeping the kernel's pages and i_size in step with the client.
 *
 * A recall drops the pages before its lease goes back. An open, a lock and a reply with attributes
 * first *catch up*: they drop pages of an older version, and raise i_size. While a file is open for
 * reading, a watcher does the same after each change, since splice and copy_file_range ask nothing.
 *
 * We raise i_size ourselves, because a reply that does would come too early:
 *   1. The kernel caches the last page of a 100-byte file, padded with zeros.
 *   2. Another mount appends, and a reply raises i_size to 300.
 *   3. Before the kernel drops that page, a read of bytes 100-199 is served from the padding. If a
 *      mapping has dirtied the page, the padding is written back over the other mount's bytes.
 * So the page goes first, no read may bring it back padded, and only then does i_size rise. */
#pragma once

#include <glib.h>

#include "fuse/client/client.h"
#include "fuse/kernel_cache/size.h"
#include "fuse/kernel_cache/tries.h"

struct cached_pages {
    uint64_t end;         /* no page holds bytes past this; 0 if there are no pages */
    uint64_t padded_from; /* none has padding before this; OFFSET_END if none has any */
    uint64_t version;     /* the foreign_version that they are of, unless they are `spoilt` */
    bool spoilt;
};

/* A read into pages that has not been answered. */
struct page_read {
    GList link;
    struct range range;
    bool outdated;  /* a local write has changed these bytes since it asked the client */
    bool overtaken; /* `high` has risen since */
};

enum {
    REFILLS = 32
};

struct page_traffic {
    GQueue reads;
    uint32_t dropping;
    bool moving;  /* a catch-up is under way; they take turns */
    bool purging; /* so is a purge, for which a catch-up makes way only while `raise_waits` */
    uint64_t raising_to; /* by that catch-up; 0 if it will not raise i_size */
    bool raise_waits, raise_sent, raise_in_background;
    bool watching, watch_again;
    bool watch_rests; /* without a lease, until the client says that the file may have grown */
    bool may_have_grown;
    bool purge_queued;
    uint64_t purged_at; /* the ticket of the last purge that has ended */
    /* For the next write through pages, which may have begun before a drop: see writes.c. */
    bool dropped_since_write;
    uint64_t low_before_drop;
    struct range refills[REFILLS];
    uint32_t refill_count;
    struct range former;  /* bytes in pages that the file no longer has; never written back */
    struct range exposed; /* see pages_expose */
    struct tries tries;
};

/* Before the reply to a read or write that leaves pages. */
void pages_note_filled(struct cached_inode *inode, struct range range, uint64_t version);
void pages_note_larger_size(struct cached_inode *inode);
/* The kernel is about to drop pages by itself. */
void pages_note_kernel_drop(struct cached_inode *inode);
void pages_outdate_reads(struct cached_inode *inode, struct range range);

/* From here to the end of its page, the kernel may have zeros where another mount has written.
 * Until the next drop has ended, such zeros are not stored if the page is written back. */
void pages_expose(struct kernel_cache *cache, struct cached_inode *inode, uint64_t from);

bool pages_may_reach(const struct kernel_cache *cache, const struct cached_inode *inode,
                     uint64_t offset);                 /* its page or a later one */
bool pages_are_busy(const struct cached_inode *inode); /* moving or purging */
bool pages_are_stale(const struct cached_inode *inode, const struct client_stat *now);

/* These may unlock. */
void pages_drop(struct kernel_cache *cache, struct cached_inode *inode, struct range range);
/* For a call that may itself keep the drop from ending. It waits THREAD_GRACE_MS at most, and the
 * drop goes on after the reply. */
void pages_drop_or_follow(struct kernel_cache *cache, struct cached_inode *inode,
                          struct range range);

/* Before the kernel learns of bytes that another mount may cut off again. A read that races with
 * that will need them. May unlock. */
void pages_keep_extents(struct kernel_cache *cache, struct cached_inode *inode, uint64_t from);

enum catch_up {
    CATCH_UP_FOR_REPLY,     /* the reply will lower i_size, if nothing disturbs it */
    CATCH_UP_FOR_READS,     /* nothing follows, so a short read must be able to */
    CATCH_UP_FOR_CHANGE,    /* the same, but like a write it does not wait for readers */
    CATCH_UP_IN_BACKGROUND, /* as for reads, but it gives way to the next recall */
};

/* Brings the kernel up to what the client knows, which it leaves in `now`. May unlock. */
int pages_catch_up(struct kernel_cache *cache, const struct caller *caller,
                   struct cached_inode *inode, enum catch_up why, struct client_stat *now);
/* Calls off a raise that is still waiting. */
void pages_cancel_raise(struct kernel_cache *cache, struct cached_inode *inode);

/* watch.c. These start jobs. */

/* Drops every page. That is done once `purged_at` is above the result. */
uint64_t pages_purge_soon(struct kernel_cache *cache, struct cached_inode *inode);
/* If the file has readers, gets a lease and catches up. */
void pages_watch(struct kernel_cache *cache, struct cached_inode *inode);
/* Ends the watcher's rest. */
void pages_note_growth(struct kernel_cache *cache, struct cached_inode *inode);
