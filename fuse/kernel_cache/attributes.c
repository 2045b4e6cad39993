#include <sys/stat.h>

#include "common/wire/attr_rules.h"
#include "fuse/kernel_cache/inherit.h"
#include "fuse/kernel_cache/state.h"

enum {
    MOMENT_MS = 1 /* the kernel rounds it up to a tick */
};

static bool is_forced(enum attr_reply reply)
{
    return reply == REPLY_FORCED || reply == REPLY_CREATED;
}

bool attributes_bring_permissions(const struct cached_inode *inode, const struct attr *attr)
{
    const struct cached_attr *told = &inode->attr;
    return told->mode != attr->mode || told->uid != attr->uid || told->gid != attr->gid;
}

static bool has_caught_up(const struct cached_inode *inode, const struct client_stat *now)
{
    return now->attr.size <= inode->size.low && !pages_are_stale(inode, now) &&
           !pages_are_busy(inode);
}

bool attributes_are_in_step(struct kernel_cache *cache, struct cached_inode *inode)
{
    struct client_stat now;
    return inode_peek(cache, inode, &now) && now.leased && has_caught_up(inode, &now);
}

bool attributes_are_safe(struct kernel_cache *cache, const struct cached_inode *inode,
                         const struct client_stat *stat, enum attr_reply reply)
{
    if (!inode_has_readers(inode) || has_caught_up(inode, stat))
        return true;
    /* Catching up would have the kernel ignore the reply, and judge the call by the old mode. With
     * no page at the end, the reply may raise i_size itself. */
    return reply == REPLY_PLAIN && attributes_bring_permissions(inode, &stat->attr) &&
           !pages_may_reach(cache, inode, MIN(stat->attr.size, inode->size.low));
}

int attributes_prepare(const struct kernel_call *call, struct cached_inode *inode,
                       struct client_stat *stat, enum attr_reply reply)
{
    if (attributes_are_safe(call->cache, inode, stat, reply))
        return 0;
    uint64_t name_ms = stat->name_ms;
    int code = pages_catch_up(call->cache, is_forced(reply) ? NULL : call->caller, inode,
                              CATCH_UP_FOR_REPLY, stat);
    stat->name_ms = name_ms;
    return code;
}

/* `tar -S` takes a file without blocks for one hole, and never reads it. Dirty pages of a mapping
 * have no blocks yet, and arrive without a word to us. */
static void count_dirty_pages(struct kernel_cache *cache, struct cached_inode *inode,
                              struct client_stat *stat)
{
    inode->attr.blockless = stat->attr.size > 0 && attr_used_bytes(&stat->attr) == 0;
    if (!inode->attr.blockless || !descriptors_may_map(cache, inode))
        return;
    stat->attr_ms = 0;
    stat->attr.allocated = pages_may_reach(cache, inode, 0);
}

static void tell_of_file(const struct kernel_call *call, struct cached_inode *inode,
                         struct client_stat *stat, enum attr_reply reply)
{
    struct kernel_cache *cache = call->cache;
    struct cached_attr *told = &inode->attr;
    if (inode->use)
        tries_note_return(&inode->use->pages.tries, call->thread);
    inode_learn_version(inode, stat->foreign_version);
    inode_note_version(cache, inode, stat);
    told->size = stat->attr.size;
    told->version = stat->foreign_version;
    if (size_tell(call, inode, stat->attr.size, is_forced(reply)) &&
        attributes_bring_permissions(inode, &stat->attr)) {
        told->mode = stat->attr.mode;
        told->uid = stat->attr.uid;
        told->gid = stat->attr.gid;
        pthread_cond_broadcast(&cache->progress);
    }
    count_dirty_pages(cache, inode, stat);
    /* Without attributes the kernel asks before each read at the end, so we know of the reader. */
    bool contended = inode->use && inode->use->contended;
    if (contended || inode_is_changing(inode))
        stat->attr_ms = 0;
    if (contended && reply == REPLY_FOR_SIZE)
        threads_mark(cache, call->thread, inode, THREAD_AT_END);
}

void attributes_tell(const struct kernel_call *call, struct cached_inode *inode,
                     struct client_stat *stat, enum attr_reply reply)
{
    if (S_ISREG(stat->attr.mode))
        tell_of_file(call, inode, stat, reply);
    inode->attr.acl_is_last = false;
    lasting_note_return(inode, call->thread);
    if (reply == REPLY_FORCED || inode->attr.acl_unleased || stat->attr_ms <= KERNEL_LATE_MS ||
        revocation_overtook(call, inode->ino) || lasting_bars_directory(call->cache, inode->ino))
        stat->attr_ms = 0;
    if (!stat->attr_ms)
        return;
    inode->attr.until_ms = MAX(inode->attr.until_ms, clock_awake_ms() + 2 * stat->attr_ms);
    inode->attr.changes++;
    if (reply == REPLY_CREATED)
        stat->attr_ms = MOMENT_MS;
}

bool attributes_are_cached(const struct cached_inode *inode)
{
    return inode->attr.until_ms > clock_awake_ms();
}

/* The kernel checks the permissions of a file that it has just created, and needs attributes for
 * that. But a drop may come too early for those:
 *   1. The kernel starts their timeout, and makes the inode.
 *   2. We drop its attributes.
 *   3. The kernel puts in those of our reply.
 * So unless the descriptor has been used since, they are given the time to expire. */
static bool has_had_its_moment(struct cached_inode *inode)
{
    if (!inode->attr.moment_ms)
        inode->attr.moment_ms = clock_ms() + MOMENT_MS + 2 * KERNEL_TICK_MS;
    return clock_ms() >= inode->attr.moment_ms;
}

bool attributes_drop(struct kernel_cache *cache, struct cached_inode *inode)
{
    struct notification notification = size_begin_notification(cache, inode);
    uint32_t changes = inode->attr.changes;
    bool creating = names_may_be_arriving(inode) && descriptors_have_unused_creator(inode);
    cache_unlock(cache, 0);
    int code = cache->kernel.drop_attr(cache->kernel.context, inode->ino);
    cache_lock(cache);
    size_end_notification(cache, inode, notification, (struct range){0});
    /* Either the kernel is forgetting it, or our reply has yet to arrive there. */
    if (code == -ENOENT && inode->lookups > 0 && names_may_be_arriving(inode))
        return false;
    if (creating && !has_had_its_moment(inode))
        return false;
    if (inode->attr.changes == changes)
        inode->attr.until_ms = 0;
    return true;
}

void attributes_drop_privileged(struct kernel_cache *cache, struct cached_inode *inode)
{
    if ((inode->attr.mode & (S_ISUID | S_ISGID)) && attributes_are_cached(inode))
        attributes_drop(cache, inode);
}

static int tell_of(const struct kernel_call *call, uint64_t ino, struct client_stat *stat,
                   enum attr_reply reply)
{
    struct kernel_cache *cache = call->cache;
    cache_lock(cache);
    struct cached_inode *inode = inode_find(cache, ino);
    if (!inode) {
        stat->attr_ms = 0;
        return cache_unlock(cache, 0);
    }
    /* An inode with readers stays held while this may unlock. */
    bool held = inode_has_readers(inode) && inode_hold(inode);
    int code = attributes_prepare(call, inode, stat, reply);
    if (code == 0)
        attributes_tell(call, inode, stat, reply);
    if (held)
        inode_drop_hold(cache, inode);
    return cache_unlock(cache, code);
}

int kernel_cache_getattr(const struct kernel_call *call, uint64_t ino, bool for_size,
                         struct client_stat *stat)
{
    cache_lock(call->cache);
    int code = cache_unlock(call->cache, lasting_await_bars(call, ino));
    if (code == 0)
        code = client_getattr(call->cache->client, call->caller, ino, stat);
    return code < 0 ? code : tell_of(call, ino, stat, for_size ? REPLY_FOR_SIZE : REPLY_PLAIN);
}

int kernel_cache_restat(const struct kernel_call *call, uint64_t ino, struct client_stat *stat)
{
    int code = client_getattr(call->cache->client, call->caller, ino, stat);
    return code < 0 ? code : tell_of(call, ino, stat, REPLY_FORCED);
}

void kernel_cache_note_acl(const struct kernel_call *call, uint64_t ino)
{
    struct client_stat now;
    bool leased = client_peek(call->cache->client, ino, &now) && now.leased;
    cache_lock(call->cache);
    struct cached_inode *inode = inode_find(call->cache, ino);
    if (!inode) {
        cache_unlock(call->cache, 0);
        return;
    }
    inode->attr.acl_unleased = !leased || revocation_overtook(call, ino);
    inode->attr.acl_is_last = true;
    lasting_note_return(inode, call->thread);
    /* No lookup would soon make the kernel forget it. It keeps no answer that a drop has crossed.
     */
    if (inode->attr.acl_unleased && inode->names.lasting) {
        attributes_drop(call->cache, inode_hold(inode));
        inode_drop_hold(call->cache, inode);
    }
    cache_unlock(call->cache, 0);
}

/* After a failed O_DIRECT write past i_size, the kernel truncates the file to i_size:
 *   1. i_size is 4096, and another mount appends 1 MiB.
 *   2. A write here fails, and the kernel's rollback would cut that MiB off.
 * It looks like any ftruncate. So one that follows such a write, and would not lower i_size, is
 * left undone unless it only takes back bytes of this mount. May unlock. */
static int is_needless_rollback(const struct kernel_call *call, struct descriptor *descriptor,
                                uint64_t size, struct client_stat *stat, bool *needless)
{
    struct cached_inode *inode = descriptor->inode;
    const struct cached_attr told = inode->attr;
    bool rollback = descriptor->failed_thread == call->thread && size < descriptor->failed_end &&
                    size >= MIN(told.size, inode->size.low) && size <= inode->size.high;
    descriptor->failed_end = 0;
    if (!rollback)
        return 0;
    cache_unlock(call->cache, 0);
    int code = client_getattr(call->cache->client, call->caller, inode->ino, stat);
    cache_lock(call->cache);
    *needless = code == 0 && (stat->attr.size <= size || stat->foreign_version != told.version ||
                              told.size > size);
    return code;
}

/* A truncation upwards puts the padding of the last page inside the file, where another mount may
 * have written. The kernel writes nothing back until our reply, so a dirty page cannot go now. */
static void hide_padding(struct kernel_cache *cache, struct cached_inode *inode, uint64_t size)
{
    uint64_t from = inode->size.low;
    if (size <= from || !inode_has_readers(inode) || !pages_may_reach(cache, inode, from))
        return;
    pages_expose(cache, inode, from);
    pages_drop_or_follow(cache, inode, (struct range){from, OFFSET_END});
}

static int truncate_held(const struct kernel_call *call, struct cached_inode *inode,
                         struct descriptor *descriptor, const struct op_setattr *setattr,
                         struct client_stat *stat)
{
    struct kernel_cache *cache = call->cache;
    bool needless = false;
    int code =
        descriptor ? is_needless_rollback(call, descriptor, setattr->size, stat, &needless) : 0;
    if (code < 0)
        return code;
    if (needless) {
        stat->attr.size = setattr->size;
        return 0;
    }
    bool in_step = !inode_has_readers(inode) || attributes_are_in_step(cache, inode);
    cache_unlock(cache, 0);
    code =
        client_setattr(cache->client, call->caller, descriptor_handle(descriptor), setattr, stat);
    cache_lock(cache);
    if (code < 0)
        return code;
    /* A size from before this must not be raised to, and one from after it is the watcher's. */
    pages_cancel_raise(cache, inode);
    stat->attr.size = setattr->size;
    size_allow(inode, setattr->size);
    if (!in_step || pages_are_stale(inode, stat))
        hide_padding(cache, inode, setattr->size);
    return 0;
}

static int truncate_file(const struct kernel_call *call, struct descriptor *descriptor,
                         const struct op_setattr *setattr, struct client_stat *stat)
{
    struct kernel_cache *cache = call->cache;
    cache_lock(cache);
    struct cached_inode *inode = inode_find(cache, setattr->ino);
    if (!inode)
        return cache_unlock(cache, -ESTALE);
    size_begin_change(cache, inode_hold(inode));
    int code = truncate_held(call, inode, descriptor, setattr, stat);
    if (code == 0)
        attributes_tell(call, inode, stat, REPLY_FORCED);
    size_end_change(call, inode);
    /* The kernel waits for every page before the call returns, if the size has changed. */
    if (code == 0)
        size_trust_thread(call, inode);
    inode_drop_hold(cache, inode);
    return cache_unlock(cache, code);
}

int kernel_cache_setattr(const struct kernel_call *call, struct descriptor *descriptor,
                         const struct op_setattr *setattr, struct client_stat *stat)
{
    if (setattr->set & SET_SIZE)
        return truncate_file(call, descriptor, setattr, stat);
    int code = client_setattr(call->cache->client, call->caller, NULL, setattr, stat);
    return code < 0 ? code : tell_of(call, setattr->ino, stat, REPLY_FORCED);
}

int kernel_cache_set_flags(const struct kernel_call *call, const struct op_setattr *setattr)
{
    struct kernel_cache *cache = call->cache;
    cache_lock(cache);
    struct cached_inode *inode = inode_find(cache, setattr->ino);
    if (!inode)
        return cache_unlock(cache, -ESTALE);
    inode_hold(inode);
    /* Dirty pages of a mapping would be refused afterwards. */
    if ((setattr->flags & ATTR_PROTECTED) && descriptors_may_map(cache, inode))
        pages_drop(cache, inode, (struct range){0, OFFSET_END});
    cache_unlock(cache, 0);
    int code = client_setattr(cache->client, call->caller, NULL, setattr, &(struct client_stat){0});
    cache_lock(cache);
    attributes_drop(cache, inode);
    inode_drop_hold(cache, inode);
    return cache_unlock(cache, code);
}
