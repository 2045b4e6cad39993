#include <string.h>
#include <sys/stat.h>

#include "common/wire/inode_numbers.h"
#include "fuse/kernel_cache/inherit.h"
#include "fuse/kernel_cache/state.h"

enum {
    LASTING_MS = 5000,
    /* Only speed depends on these. */
    RUNNING_OUT_MS = 1000,
    CONTENDED_MS = 10000, /* after a recall of a directory, its names are not made to last */
    PRUNE_MS = 5,         /* between tries */
    BAR_AFTER_MS = 100,
};

enum urgency {
    URGENCY_NONE,     /* the lease is held */
    URGENCY_SPARE,    /* nobody waits */
    URGENCY_SESSION,  /* a new session or term waits, and the name may still be right */
    URGENCY_RECALLED, /* another mount waits to remove it */
};

/* Its layout is part of LEDGER_FORMAT. */
struct lasting_record {
    uint64_t ino, parent;
    uint64_t former_parent; /* where the dentry stays until the kernel has finished our rename */
    uint64_t until_ms;
    uint32_t name_hash;
    bool barred;
};

struct lasting_name {
    GList link; /* in the cache's `bars`, if it is barred; `data` is the inode */
    struct lasting_record *record;
    char *name;       /* NULL if it is a predecessor's */
    uint64_t version; /* a ticket, to tell whether a drop was the last word */
    bool in_flight;   /* a thread that was told may have yet to start the kernel's count */
    pid_t thread;     /* that one; 0 if it is not known, or there are several */
    /* Such a thread could undo an expiry:
     *   1. We answer its revalidation, for which the kernel takes no lock.
     *   2. We expire the dentry.
     *   3. The thread runs again, and gives the dentry its five seconds.
     * So until it is back, the name must be dropped, be pruned, or run out. */
    bool revalidating;
    enum urgency urgency;
    uint64_t urgent_ms; /* when that last rose */
    uint64_t barred_at; /* the ticket from which calls wait */
};

static struct lasting_name *lasting_at(const GList *link)
{
    return ((const struct cached_inode *)link->data)->names.lasting;
}

static bool has_name(const struct lasting_name *lasting, uint64_t parent, const char *name)
{
    return lasting->record->parent == parent &&
           (lasting->name ? strcmp(lasting->name, name) == 0
                          : lasting->record->name_hash == g_str_hash(name));
}

static bool is_running_out(const struct lasting_name *lasting)
{
    return clock_ms() + RUNNING_OUT_MS >= lasting->record->until_ms;
}

static bool is_surely_expired(const struct lasting_name *lasting)
{
    return clock_ms() >= lasting->record->until_ms + (lasting->in_flight ? HELD_UP_MS : 0);
}

static struct lasting_name *begin(struct kernel_cache *cache, struct cached_inode *inode,
                                  struct lasting_record *record, const char *name)
{
    struct lasting_name *lasting = g_new(struct lasting_name, 1);
    *lasting = (struct lasting_name){
        .link.data = inode, .record = record, .name = g_strdup(name), .version = cache_tick(cache)};
    return inode->names.lasting = lasting;
}

void lasting_free(struct lasting_name *lasting)
{
    if (lasting)
        g_free(lasting->name);
    g_free(lasting);
}

void lasting_end(struct kernel_cache *cache, struct cached_inode *inode)
{
    struct lasting_name *lasting = g_steal_pointer(&inode->names.lasting);
    if (!lasting)
        return;
    if (lasting->record->barred) {
        g_queue_unlink(&cache->bars, &lasting->link);
        pthread_cond_broadcast(&cache->progress);
    }
    inode->names.lasted_ms = MIN(clock_ms(), lasting->record->until_ms);
    ledger_remove(cache->kernel.ledger, lasting->record);
    lasting_free(lasting);
}

/* Pruning is of no use for a file that is open, or has other names. */
static bool may_last(struct kernel_cache *cache, const struct cached_inode *inode, uint64_t parent,
                     const struct attr *attr)
{
    const struct cached_inode *directory = inode_find(cache, parent);
    return (S_ISREG(attr->mode) || S_ISLNK(attr->mode)) && attr->nlink == 1 &&
           ino_is_live(inode->ino) && !inode->use && !inode_is_changing(inode) && directory &&
           (!directory->names.recalled_ms ||
            clock_ms() >= directory->names.recalled_ms + CONTENDED_MS) &&
           cache->kernel.can_bar_names(cache->kernel.context);
}

bool lasting_tell(const struct kernel_call *call, struct cached_inode *inode, uint64_t parent,
                  const char *name, struct client_stat *stat, bool unlocked)
{
    struct kernel_cache *cache = call->cache;
    struct lasting_name *lasting = inode->names.lasting;
    if (lasting && is_surely_expired(lasting)) {
        lasting_end(cache, inode);
        lasting = NULL;
    }
    if (!may_last(cache, inode, parent, &stat->attr) ||
        (lasting &&
         (lasting->urgency != URGENCY_NONE || !lasting->name || !has_name(lasting, parent, name))))
        return false;
    if (!lasting)
        lasting =
            begin(cache, inode,
                  LEDGER_ADD(cache->kernel.ledger, RECORD_LASTING, struct lasting_record,
                             .ino = inode->ino, .parent = parent, .name_hash = g_str_hash(name)),
                  name);
    bool joins = lasting->in_flight && lasting->thread != call->thread && !is_running_out(lasting);
    lasting->revalidating = unlocked || (joins && lasting->revalidating);
    lasting->thread = joins ? 0 : call->thread;
    lasting->in_flight = true;
    stat->name_ms = MIN(stat->name_ms, (uint64_t)LASTING_MS);
    lasting->record->until_ms =
        MAX(lasting->record->until_ms, clock_ms() + stat->name_ms + KERNEL_LATE_MS);
    return true;
}

/* The kernel's count has begun by now, if it is ever to concern a call that has returned. */
static void count_from_now(struct lasting_name *lasting)
{
    lasting->record->until_ms =
        MAX(lasting->record->until_ms, clock_ms() + LASTING_MS + 2 * KERNEL_TICK_MS);
}

void lasting_note_return(struct cached_inode *inode, pid_t thread)
{
    struct lasting_name *lasting = inode->names.lasting;
    if (!lasting || !lasting->in_flight || lasting->urgency != URGENCY_NONE || !thread ||
        lasting->thread != thread || is_running_out(lasting))
        return;
    lasting->in_flight = lasting->revalidating = false;
    count_from_now(lasting);
}

bool lasting_is_fresh(const struct cached_inode *inode, uint64_t parent, const char *name)
{
    const struct lasting_name *lasting = inode->names.lasting;
    return lasting && lasting->urgency == URGENCY_NONE && !is_running_out(lasting) &&
           has_name(lasting, parent, name);
}

uint64_t lasting_until_ms(const struct cached_inode *inode)
{
    return inode->names.lasting ? inode->names.lasting->record->until_ms : inode->names.lasted_ms;
}

/* Unless it is recalled, the name is only expired: dropping it detaches what is mounted on it. */
static bool can_drop(const struct lasting_name *lasting)
{
    return lasting->name && (lasting->urgency == URGENCY_RECALLED || !lasting->revalidating);
}

static void drop_job(struct kernel_cache *cache, struct cached_inode *inode, void *unused)
{
    (void)unused;
    const struct lasting_name *lasting = inode->names.lasting;
    bool recalled = lasting && lasting->urgency == URGENCY_RECALLED;
    if (lasting && lasting->urgency != URGENCY_NONE && can_drop(lasting)) {
        g_autofree char *name = g_strdup(lasting->name);
        uint64_t parent = lasting->record->parent, version = lasting->version;
        cache_unlock(cache, 0);
        (recalled ? cache->kernel.drop_name : cache->kernel.expire_name)(cache->kernel.context,
                                                                         parent, name);
        cache_lock(cache);
        if (inode->names.lasting && inode->names.lasting->version == version)
            lasting_end(cache, inode);
    }
    /* A stir looks at every revocation, and there may be one for each job. */
    if (--cache->name_drops == 0 || recalled)
        revocations_stir(cache);
}

static void start_drop(struct kernel_cache *cache, struct cached_inode *inode)
{
    const struct lasting_name *lasting = inode->names.lasting;
    if (can_drop(lasting))
        cache->name_drops +=
            cache_run(cache, lasting->urgency == URGENCY_RECALLED ? POOL_NOTIFY : POOL_EXPIRE,
                      drop_job, inode, NULL);
}

bool lasting_revoke(struct kernel_cache *cache, struct cached_inode *inode,
                    const struct lease_loss *loss)
{
    struct lasting_name *lasting = inode->names.lasting;
    uint64_t now = clock_ms();
    if (!lasting)
        return false;
    if (loss->recalled ? is_surely_expired(lasting) : now >= lasting->record->until_ms) {
        lasting_end(cache, inode);
        return false;
    }
    enum urgency urgency = loss->recalled ? URGENCY_RECALLED
                           : loss->ino    ? URGENCY_SPARE
                                          : URGENCY_SESSION;
    if (urgency <= lasting->urgency)
        return true;
    if (loss->recalled && lasting->in_flight)
        count_from_now(lasting);
    lasting->urgency = urgency;
    lasting->urgent_ms = now;
    start_drop(cache, inode);
    return true;
}

/* False if it has to be tried again. May unlock. */
static bool close_directory(struct kernel_cache *cache, uint64_t ino)
{
    struct cached_inode *directory = inode_find(cache, ino);
    if (!directory)
        return true;
    bool closed = attributes_drop(cache, inode_hold(directory));
    inode_drop_hold(cache, directory);
    return closed;
}

/* May unlock. */
static void prune(struct kernel_cache *cache, uint64_t ino)
{
    cache_unlock(cache, 0);
    cache->kernel.prune(cache->kernel.context, ino);
    cache_lock(cache);
}

static void add_bar(struct kernel_cache *cache, struct lasting_name *lasting)
{
    lasting->record->barred = true;
    g_queue_push_tail_link(&cache->bars, &lasting->link);
}

/* False if it has to be tried again. May unlock. */
static bool bar(struct kernel_cache *cache, struct cached_inode *inode)
{
    struct lasting_name *lasting = inode->names.lasting;
    const struct lasting_record place = *lasting->record;
    if (!place.barred) {
        lasting->barred_at = cache_tick(cache);
        add_bar(cache, lasting);
    }
    return close_directory(cache, place.parent) && close_directory(cache, place.former_parent);
}

uint64_t lasting_settle(struct kernel_cache *cache, struct cached_inode *inode)
{
    const struct lasting_name *lasting = inode->names.lasting;
    uint64_t now = clock_ms();
    if (!lasting || lasting->urgency == URGENCY_NONE) /* then it is a later one */
        return REVOCATION_DONE;
    if (now >= lasting->record->until_ms) {
        lasting_end(cache, inode);
        return REVOCATION_DONE;
    }
    if (lasting->urgency == URGENCY_SPARE)
        return lasting->record->until_ms;
    /* Pruning costs the file its pages, so a name that may still be right gets longer for step 1.
     */
    uint64_t patience_ms = lasting->urgency == URGENCY_RECALLED ? PRUNE_MS : BAR_AFTER_MS / 2;
    if (can_drop(lasting) && now < lasting->urgent_ms + patience_ms)
        return lasting->urgent_ms + patience_ms;
    bool overdue = can_drop(lasting) && now >= lasting->urgent_ms + BAR_AFTER_MS;
    if ((overdue || lasting->record->barred) && bar(cache, inode))
        return REVOCATION_DONE;
    prune(cache, inode->ino);
    return now + PRUNE_MS;
}

static bool is_in(const struct lasting_name *lasting, uint64_t directory)
{
    return lasting->record->parent == directory || lasting->record->former_parent == directory;
}

/* The inode of the first that is barred for a call with that ticket; NULL if there is none. */
static struct cached_inode *find_bar(struct kernel_cache *cache, uint64_t directory,
                                     uint64_t ticket)
{
    for (GList *link = cache->bars.head, *next; link; link = next) {
        const struct lasting_name *lasting = lasting_at(link);
        next = link->next;
        if (clock_ms() >= lasting->record->until_ms)
            lasting_end(cache, link->data);
        else if (is_in(lasting, directory) && lasting->barred_at <= ticket)
            return link->data;
    }
    return NULL;
}

bool lasting_bars_directory(struct kernel_cache *cache, uint64_t ino)
{
    return find_bar(cache, ino, UINT64_MAX);
}

/* The caller may have the very lock that the drop waits for, so it goes on pruning. */
int lasting_await_bars(const struct kernel_call *call, uint64_t directory)
{
    struct kernel_cache *cache = call->cache;
    uint64_t check_ms = 0;
    int code = 0;
    for (const struct cached_inode *inode;
         code == 0 && (inode = find_bar(cache, directory, call->ticket));) {
        prune(cache, inode->ino);
        if (find_bar(cache, directory, call->ticket))
            clock_wait_until(&cache->progress, &cache->mutex, clock_ms() + PRUNE_MS);
        if (clock_ms() < check_ms)
            continue;
        check_ms = clock_ms() + CALLER_CHECK_MS;
        cache_unlock(cache, 0);
        code = caller_check(call->caller);
        cache_lock(cache);
    }
    return code;
}

static void move(struct kernel_cache *cache, struct cached_inode *inode, uint64_t parent,
                 const char *name)
{
    struct lasting_name *lasting = inode->names.lasting;
    lasting->record->former_parent = lasting->record->parent;
    LEDGER_ORDER();
    lasting->record->parent = parent;
    lasting->record->name_hash = g_str_hash(name);
    if (lasting->name) { /* a predecessor may have followed this rename already */
        g_free(lasting->name);
        lasting->name = g_strdup(name);
    }
    lasting->version = cache_tick(cache);
    if (lasting->urgency != URGENCY_NONE)
        start_drop(cache, inode);
}

static bool follow(struct kernel_cache *cache, struct cached_inode *inode,
                   const struct op_rename *rename)
{
    if (has_name(inode->names.lasting, rename->parent, rename->name))
        move(cache, inode, rename->new_parent, rename->new_name);
    else if (rename->exchange &&
             has_name(inode->names.lasting, rename->new_parent, rename->new_name))
        move(cache, inode, rename->parent, rename->name);
    else
        return false;
    return true;
}

/* The kernel moves its dentry with its timeout. If that is barred, the master may have moved
 * another inode, which has taken the name since. */
void lasting_follow_rename(struct kernel_cache *cache, const struct op_rename *rename,
                           const struct renamed moved[2])
{
    bool barred = false;
    for (GList *link = cache->bars.head; link; link = link->next)
        barred |= follow(cache, link->data, rename);
    for (int i = 0; i < (rename->exchange && moved[1].ino != moved[0].ino ? 2 : 1); i++) {
        struct cached_inode *inode = inode_find(cache, moved[i].ino);
        if (inode && inode->names.lasting && !inode->names.lasting->record->barred)
            follow(cache, inode, rename);
    }
    if (barred) {
        close_directory(cache, rename->parent);
        close_directory(cache, rename->new_parent);
    }
}

void lasting_inherit(struct kernel_cache *cache)
{
    struct lasting_record *record;
    for (uint32_t at = 0; (record = ledger_next(cache->kernel.ledger, RECORD_LASTING, &at));) {
        struct cached_inode *inode = inode_find(cache, record->ino);
        if (!inode) {
            ledger_remove(cache->kernel.ledger, record);
            continue;
        }
        struct lasting_name *lasting = begin(cache, inode, record, NULL);
        if (record->barred)
            add_bar(cache, lasting);
    }
}
