#include <string.h>
#include <sys/stat.h>

#include "fuse/kernel_cache/inherit.h"
#include "fuse/kernel_cache/state.h"

enum {
    DIRECTORY_NAME_MS = 1000,
    FILE_NAME_MS = 100,
    ARRIVAL_MS = 1000,
    /* Dropping a directory's old dentry needs the old parent's lock, which the very call that waits
     * for it may hold. */
    HOME_WAIT_MS = 1000,
};

static bool dentry_is(const struct dentry *dentry, uint64_t parent, const char *name)
{
    return dentry->name && dentry->parent == parent && strcmp(dentry->name, name) == 0;
}

static void dentry_set(struct dentry *dentry, uint64_t parent, const char *name)
{
    if (name && dentry_is(dentry, parent, name))
        return;
    g_free(dentry->name);
    *dentry = (struct dentry){parent, g_strdup(name)};
}

void names_clear(struct cached_names *names)
{
    g_free(names->cached.name);
    g_free(names->home.name);
    lasting_free(names->lasting);
}

void names_assume_cached(struct cached_inode *inode)
{
    inode->names.entered_ms = clock_ms();
    inode->names.until_ms = inode->names.entered_ms + KERNEL_LATE_MS +
                            (S_ISDIR(inode->attr.mode) ? DIRECTORY_NAME_MS : FILE_NAME_MS);
}

void names_enter_root(struct cached_inode *inode)
{
    inode->lookups++;
    inode->names.entered_ms = clock_ms();
}

bool names_may_be_arriving(const struct cached_inode *inode)
{
    return clock_ms() < inode->names.entered_ms + ARRIVAL_MS;
}

bool names_may_be_opening(const struct cached_inode *inode)
{
    const struct cached_names *names = &inode->names;
    uint64_t until_ms = MAX(names->entered_ms + FILE_NAME_MS, lasting_until_ms(inode));
    return clock_ms() < until_ms + ARRIVAL_MS;
}

enum origin {
    FROM_LOOKUP,
    FROM_LISTING,
    FROM_CHANGE,
    FROM_OPEN, /* of a new file */
};

static enum attr_reply reply_for(enum origin origin)
{
    if (origin == FROM_OPEN)
        return REPLY_CREATED;
    return origin == FROM_CHANGE ? REPLY_FORCED : REPLY_PLAIN;
}

static void enter(const struct kernel_call *call, struct cached_inode *inode, uint64_t parent,
                  const char *name, struct client_stat *stat, enum origin origin)
{
    struct cached_names *names = &inode->names;
    bool directory = S_ISDIR(stat->attr.mode);
    bool may_revalidate = origin == FROM_LOOKUP && inode->lookups > 0;
    inode->lookups++;
    names->entered_ms = clock_ms();
    inode->attr.acl_unleased = false; /* looking a name up again drops the ACLs */
    attributes_tell(call, inode, stat, reply_for(origin));
    if (!name)
        return;
    if (directory)
        dentry_set(&names->home, parent, name);
    else
        mappings_note_name(inode, name);
    inode_note_lookups(call->cache, inode);
    if (stat->name_ms <= KERNEL_LATE_MS || revocation_overtook(call, inode->ino) ||
        (!directory && revocation_overtook(call, parent)))
        stat->name_ms = 0;
    if (stat->name_ms && reply_for(origin) == REPLY_PLAIN &&
        lasting_tell(call, inode, parent, name, stat, may_revalidate))
        return;
    stat->name_ms = MIN(stat->name_ms, (uint64_t)(directory ? DIRECTORY_NAME_MS : FILE_NAME_MS));
    if (!stat->name_ms)
        return;
    if (!dentry_is(&names->cached, parent, name))
        dentry_set(&names->cached, parent, names->until_ms > names->entered_ms ? NULL : name);
    names->until_ms = MAX(names->until_ms, names->entered_ms + stat->name_ms + KERNEL_LATE_MS);
    names->changes++;
}

static int prepare_and_enter(const struct kernel_call *call, uint64_t parent, const char *name,
                             struct client_stat *stat, enum origin origin)
{
    struct kernel_cache *cache = call->cache;
    cache_lock(cache);
    struct cached_inode *inode = inode_find_or_add(cache, stat);
    bool held = inode_has_readers(inode) && inode_hold(inode);
    int code = attributes_prepare(call, inode, stat, reply_for(origin));
    if (code == 0)
        enter(call, inode, parent, name, stat, origin);
    if (held)
        inode_drop_hold(cache, inode);
    return cache_unlock(cache, code);
}

/* To move a directory's dentry to a new parent, the kernel only tries for two locks, and the lookup
 * fails with ESTALE if a rename or a change in the old parent is under way. So the old dentry is
 * dropped before the new name is told. A drop inside the directory counts too: it waits for the
 * directory's lock, which the caller might take first. */
static bool is_elsewhere(const struct cached_inode *inode, uint64_t parent)
{
    const struct cached_names *names = &inode->names;
    return names->home_drops || (names->home.name && names->home.parent != parent);
}

static void drop_home_job(struct kernel_cache *cache, struct cached_inode *inode, void *argument)
{
    g_autofree struct dentry *old = argument;
    cache_unlock(cache, 0);
    uint64_t tenant_ino = client_peek_name(cache->client, old->parent, old->name);
    cache_lock(cache);
    /* With a new tenant the old dentry has gone, and a drop would detach what is mounted there. */
    const struct cached_inode *tenant = inode_find(cache, tenant_ino);
    if (!tenant || !dentry_is(&tenant->names.home, old->parent, old->name)) {
        cache_unlock(cache, 0);
        cache->kernel.drop_name(cache->kernel.context, old->parent, old->name);
        cache_lock(cache);
    }
    struct cached_inode *parent = inode_find(cache, old->parent);
    if (parent && parent->names.home_drops)
        parent->names.home_drops--;
    inode->names.home_drops--;
    g_free(old->name);
}

static void start_leaving_home(struct kernel_cache *cache, struct cached_inode *inode)
{
    struct dentry *old = g_memdup2(&inode->names.home, sizeof *old);
    if (!cache_run(cache, POOL_NOTIFY, drop_home_job, inode, old)) {
        g_free(old);
        return;
    }
    inode->names.home.name = NULL;
    inode->names.home_drops++;
    struct cached_inode *parent = inode_find(cache, old->parent);
    if (parent)
        parent->names.home_drops++;
}

/* True if it has waited, so that the name must be looked up again. */
static bool leave_home(const struct kernel_call *call, uint64_t ino, uint64_t parent)
{
    struct kernel_cache *cache = call->cache;
    cache_lock(cache);
    struct cached_inode *inode = inode_find(cache, ino);
    if (!inode || !is_elsewhere(inode, parent))
        return cache_unlock(cache, false);
    inode_hold(inode);
    if (inode->names.home.name && inode->names.home.parent != parent)
        start_leaving_home(cache, inode);
    uint64_t until_ms = clock_ms() + HOME_WAIT_MS;
    while (is_elsewhere(inode, parent) &&
           clock_wait_until(&cache->progress, &cache->mutex, until_ms))
        continue;
    inode_drop_hold(cache, inode);
    return cache_unlock(cache, true);
}

int kernel_cache_lookup(const struct kernel_call *call, uint64_t parent, const char *name,
                        struct client_stat *stat)
{
    struct client *client = call->cache->client;
    int code = client_lookup(client, call->caller, parent, name, stat);
    if (code == 0 && S_ISDIR(stat->attr.mode) && leave_home(call, stat->attr.ino, parent))
        code = client_lookup(client, call->caller, parent, name, stat);
    return code < 0 ? code : prepare_and_enter(call, parent, name, stat, FROM_LOOKUP);
}

int kernel_cache_recognize(const struct kernel_call *call, uint64_t ino, uint64_t root,
                           struct client_stat *stat)
{
    int code = client_recognize(call->cache->client, call->caller, ino, root, stat);
    return code < 0 ? code : prepare_and_enter(call, 0, NULL, stat, FROM_LOOKUP);
}

int kernel_cache_link(const struct kernel_call *call, const struct op_link *link,
                      struct client_stat *stat)
{
    int code = client_link(call->cache->client, call->caller, link, stat);
    return code < 0 ? code : prepare_and_enter(call, link->parent, link->name, stat, FROM_CHANGE);
}

void kernel_cache_created(const struct kernel_call *call, uint64_t parent, const char *name,
                          struct client_stat *stat)
{
    cache_lock(call->cache);
    enter(call, inode_find_or_add(call->cache, stat), parent, name, stat, FROM_CHANGE);
    cache_unlock(call->cache, 0);
}

void names_enter_opened(const struct kernel_call *call, struct cached_inode *inode,
                        const struct op_create *create, struct client_stat *stat)
{
    /* A kernel that may have the inode already could take a drop before it has our reply. */
    enter(call, inode, create->parent, create->name, stat,
          inode->lookups == 0 ? FROM_OPEN : FROM_CHANGE);
}

bool kernel_cache_listed(const struct kernel_call *call, uint64_t parent, const char *name,
                         struct client_stat *stat)
{
    struct kernel_cache *cache = call->cache;
    cache_lock(cache);
    struct cached_inode *inode = inode_find_or_add(cache, stat);
    /* The kernel forgets the ACL of each entry that comes with attributes. */
    bool kept = inode->attr.acl_is_last && attributes_are_cached(inode) &&
                lasting_is_fresh(inode, parent, name);
    bool given = !kept && !is_elsewhere(inode, parent) &&
                 attributes_are_safe(cache, inode, stat, REPLY_FOR_SIZE);
    if (given)
        enter(call, inode, parent, name, stat, FROM_LISTING);
    return cache_unlock(cache, given);
}

/* The kernel moves its dentry along with our own rename. */
static void follow_rename(struct kernel_cache *cache, struct renamed moved, uint64_t parent,
                          const char *name)
{
    struct cached_inode *inode = inode_find(cache, moved.ino);
    if (!inode)
        return;
    struct cached_names *names = &inode->names;
    if (names->home.name)
        dentry_set(&names->home, parent, name);
    if (!names->cached.name)
        return;
    dentry_set(&names->cached, parent, moved.only_name ? name : NULL);
    names->changes++; /* a drop of the old name that is under way proves nothing */
}

int kernel_cache_rename(const struct kernel_call *call, const struct op_rename *rename)
{
    struct renamed moved[2];
    int code = client_rename(call->cache->client, call->caller, rename, moved);
    if (code < 0)
        return code;
    cache_lock(call->cache);
    follow_rename(call->cache, moved[0], rename->new_parent, rename->new_name);
    if (rename->exchange)
        follow_rename(call->cache, moved[1], rename->parent, rename->name);
    lasting_follow_rename(call->cache, rename, moved);
    return cache_unlock(call->cache, 0);
}

void kernel_cache_forget(struct kernel_cache *cache, uint64_t ino, uint64_t lookups)
{
    cache_lock(cache);
    struct cached_inode *inode = inode_find(cache, ino);
    bool gone = inode && (inode->lookups -= MIN(lookups, inode->lookups)) == 0;
    if (inode)
        inode_note_lookups(cache, inode);
    if (gone) {
        inode->attr.until_ms = inode->names.until_ms = 0;
        lasting_end(cache, inode);
    }
    if (gone && !inode->use)
        g_hash_table_remove(cache->inodes, &ino);
    cache_unlock(cache, 0);
    if (gone)
        client_forget(cache->client, ino);
}

static void drop_name_job(struct kernel_cache *cache, struct cached_inode *inode, void *unused)
{
    (void)unused;
    struct cached_names *names = &inode->names;
    if (!names->cached.name)
        return;
    g_autofree char *name = g_strdup(names->cached.name);
    uint64_t parent = names->cached.parent;
    uint32_t changes = names->changes;
    cache_unlock(cache, 0);
    cache->kernel.drop_name(cache->kernel.context, parent, name);
    cache_lock(cache);
    if (names->changes == changes)
        names->until_ms = 0;
    revocations_stir(cache);
}

void names_recall(struct kernel_cache *cache, struct cached_inode *inode)
{
    struct cached_names *names = &inode->names;
    uint64_t now = clock_ms();
    /* The kernel may have begun to count late. A call that has returned has begun its count, so
     * this bound needs no guess. Directories keep the guess, because dropping one's name detaches
     * whatever is mounted below it. */
    if (names->until_ms && !S_ISDIR(inode->attr.mode) && now < names->entered_ms + HELD_UP_MS)
        names->until_ms = MAX(names->until_ms, now + FILE_NAME_MS + 2 * KERNEL_TICK_MS);
    if (names->cached.name && names->until_ms > now)
        cache_run(cache, POOL_NOTIFY, drop_name_job, inode, NULL);
}
