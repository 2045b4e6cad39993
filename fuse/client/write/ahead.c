#include "fuse/client/write/ahead.h"

#include <string.h>
#include <sys/stat.h>

#include "common/auth/permissions.h"
#include "common/auth/warrant.h"
#include "common/wire/accounts.h"
#include "common/wire/acl.h"
#include "common/wire/attr_rules.h"
#include "common/wire/names.h"
#include "fuse/client/meta/directory.h"
#include "fuse/client/meta/node.h"
#include "fuse/client/meta/pending.h"
#include "fuse/client/meta/view.h"
#include "fuse/client/meta/xattr_cache.h"
#include "fuse/client/session/session.h"
#include "fuse/client/write/internal.h"
#include "fuse/client/write/overlay.h"

enum {
    CUT_EXTENTS_MAX = 128, /* the master cuts many more in one step */
    LINKS_AHEAD_MAX = 1000,
};

/* With a `name`, also asks for the files from that one on: who removes one removes the next. */
static int acquire(struct writer *writer, const struct caller *caller, struct node *node,
                   const char *name)
{
    SCOPED_ARENA(arena);
    struct view_query query = {
        .route = route_acquire(), .request = {.ino = node->ino, .plus = name}, .arena = &arena};
    if (clock_ms() < node->shared_until_ms)
        return 0;
    if (name && node->attr.size > 1024)
        query.request.from = name_cookie(session_cluster(writer->session), name) - 1;
    int code = node_is_exclusive(writer->meta, node)
                   ? 0
                   : pending_await(writer->meta, caller, node->queued_until);
    if (code == 0)
        code = view_fetch(writer->meta, caller, &query);
    if (!(node->lease & LEASE_EXCLUSIVE))
        node_note_sharing(node);
    /* A mapped user may be allowed to change a directory and not to list it. */
    return code == -ESTALE || code == -EACCES ? 0 : code;
}

static int own(struct writer *writer, const struct caller *caller, struct node *node)
{
    return node_is_exclusive(writer->meta, node) ? 0 : acquire(writer, caller, node, NULL);
}

/* A directory's default ACL decides what is made in it. */
static int own_with_xattrs(struct writer *writer, const struct caller *caller, struct node *node)
{
    int code = own(writer, caller, node);
    if (code < 0 || node->xattrs || node->attr.xattr_count == 0 ||
        !node_is_exclusive(writer->meta, node))
        return code;
    code = view_fetch_xattrs(writer->meta, caller, node);
    return code == -ESTALE || code == -EACCES ? 0 : code;
}

/* False unless we hold the directory and know what the name leads to: NULL for nothing. */
static bool holds_name(struct writer *writer, const struct node *directory, const char *name,
                       struct node **child)
{
    uint64_t ino;
    if (!node_is_exclusive(writer->meta, directory) || !directory->attr.nlink ||
        !directory_find(directory->directory, name, &ino))
        return false;
    *child = ino ? node_find(writer->meta, ino) : NULL;
    return !ino || node_is_exclusive(writer->meta, *child);
}

/* The master gives no exclusive lease on a protected inode, but we may have set the flag ourselves.
 */
static bool may_change(struct writer *writer, const struct node *node)
{
    return behind_may_change(writer, node) && !(node->attr.flags & ATTR_PROTECTED);
}

/* As holds_name, and both may be changed ahead. */
static bool peek(struct writer *writer, const struct node *directory, const char *name,
                 struct node **child)
{
    return holds_name(writer, directory, name, child) && may_change(writer, directory) &&
           (!*child || may_change(writer, *child));
}

/* Tries to get what holds_name needs. */
static int own_name(struct writer *writer, const struct caller *caller, struct node *directory,
                    const char *name)
{
    struct node *child;
    uint64_t ino = 0;
    if (holds_name(writer, directory, name, &child))
        return 0;
    bool known = directory_find(directory->directory, name, &ino);
    if (known && !ino)
        return own(writer, caller, directory);
    child = known ? node_find(writer->meta, ino) : NULL;
    if (child && clock_ms() < child->shared_until_ms)
        return 0;
    if (!child || !S_ISDIR(child->attr.mode)) {
        int code = acquire(writer, caller, directory, name);
        child = known ? node_find(writer->meta, ino) : NULL;
        if (child && !(child->lease & LEASE_EXCLUSIVE))
            node_note_sharing(child);
        return code;
    }
    node_pin(writer->meta, ino);
    int code = own(writer, caller, directory);
    if (code == 0 && node_is_exclusive(writer->meta, directory))
        code = own(writer, caller, child);
    node_unpin(writer->meta, child);
    return code;
}

/* Writes that came first must be queued first. */
static bool settle_writes(struct writer *writer, struct node *node)
{
    struct write_file *file = file_of(writer, node);
    return !file || (buffers_leave_behind(writer, file) && !file->committing);
}

static int get_held(void *context, uint64_t ino, struct guarded *inode)
{
    const struct xattr_table *table = context;
    const struct node *node = node_find(table->context, ino);
    if (!node || !xattr_cache_is_whole(node, 0))
        return -ENOENT;
    *inode = (struct guarded){.attr = node->attr};
    xattrs_get(table, &node->attr, ACL_ACCESS_XATTR, &inode->acl);
    return 0;
}

static int find_held(void *context, uint64_t directory, const char *name, uint64_t *ino)
{
    const struct xattr_table *table = context;
    const struct node *node = node_find(table->context, directory);
    return node && directory_find(node->directory, name, ino) ? 0 : -ENOENT;
}

/* The master will judge the operation on the very inodes that we hold, and a refusal there would
 * cost the whole queue. */
static bool is_permitted(struct writer *writer, const struct op *op)
{
    SCOPED_ARENA(arena);
    struct xattr_table table = xattr_cache_table(writer->meta, &arena);
    const struct inode_source source = {&table, get_held, find_held};
    return permissions_judge(session_warrant(writer->session), op, &source, NULL) == 0;
}

static void set_name(struct writer *writer, struct node *directory, const char *name,
                     const struct node *child)
{
    struct entry entry = {name, child ? child->ino : 0, child ? child->attr.mode & S_IFMT : 0};
    view_set_name(writer->meta, directory, &entry);
}

/* The master lets us hold an inode while its own user and group have room for a queue. Any other
 * may have none. */
static bool may_charge(const struct node *held, const struct attr *changed)
{
    return !(held->attr.quota & QUOTA_BY_OWNER) ||
           (changed->uid == held->attr.uid && changed->gid == held->attr.gid);
}

static int apply_create(struct writer *writer, struct node *parent, struct op_create *create)
{
    struct node *node;
    if (!peek(writer, parent, create->name, &node) || node || !xattr_cache_is_whole(parent, 0) ||
        (parent->attr.policy_rules && S_ISREG(create->mode)) ||
        (create->target && strlen(create->target) > TARGET_LENGTH_MAX))
        return AHEAD_DECLINED;
    struct op op = {.time = clock_wall(), .create = create};
    if (!is_permitted(writer, &op))
        return AHEAD_DECLINED;
    const struct attr attr = attr_for_create(&parent->attr, create, create->ino, op.time);
    if (!may_charge(parent, &attr))
        return AHEAD_DECLINED;
    node = node_find(writer->meta, create->ino);
    SCOPED_ARENA(arena);
    const struct xattr_table table = xattr_cache_table(writer->meta, &arena);
    node->attr = xattrs_inherit(&table, &parent->attr, create, create->ino, op.time);
    node->attr.version = 0;
    node->lease = LEASE_ALL;
    node->granted = true;
    node->target = g_strdup(create->target);
    view_infer_contents(writer->meta, node);
    node_account(writer->meta, node);
    attr_change_entries(&parent->attr, 1, S_ISDIR(node->attr.mode), op.time);
    behind_add(writer, &op, (struct node *[BEHIND_NODES]){parent, node});
    set_name(writer, parent, create->name, node);
    return 0;
}

int ahead_create(struct writer *writer, const struct caller *caller, uint64_t session,
                 struct op_create *create)
{
    if (!writer->core->settings.writebehind)
        return AHEAD_DECLINED;
    struct node *parent = node_pin(writer->meta, create->parent);
    int code = behind_await_room(writer, caller);
    if (code == 0)
        code = own_with_xattrs(writer, caller, parent);
    if (code == 0)
        code = session == session_id(writer->session) ? apply_create(writer, parent, create)
                                                      : AHEAD_DECLINED;
    node_unpin(writer->meta, parent);
    return code;
}

static bool is_confined(struct writer *writer)
{
    const struct warrant *warrant = session_warrant(writer->session); /* zeroed without limits */
    return warrant->subtree != 0 && warrant_confines(warrant);
}

/* Only the master knows the quotas of a file with several names, and whether it is still within a
 * subtree once it has lost one. */
static int apply_link(struct writer *writer, struct node *parent, struct node *node,
                      struct op_link *link)
{
    struct node *occupant;
    if (!peek(writer, parent, link->name, &occupant) || occupant || !may_change(writer, node) ||
        S_ISDIR(node->attr.mode) || !node->attr.nlink || node->attr.nlink >= LINKS_AHEAD_MAX ||
        node->attr.quota || !credit_same_quotas(writer, node, parent) || is_confined(writer) ||
        !settle_writes(writer, node))
        return AHEAD_DECLINED;
    struct op op = {.time = clock_wall(), .link = link};
    node->attr.nlink++;
    node->attr.ctime = op.time;
    attr_change_entries(&parent->attr, 1, 0, op.time);
    behind_add(writer, &op, (struct node *[BEHIND_NODES]){parent, node});
    set_name(writer, parent, link->name, node);
    return 0;
}

int ahead_link(struct writer *writer, const struct caller *caller, struct node *node,
               struct op_link *link)
{
    if (!writer->core->settings.writebehind || name_check(link->name, NULL) < 0)
        return AHEAD_DECLINED;
    struct node *parent = node_pin(writer->meta, link->parent);
    int code = behind_await_room(writer, caller);
    if (code == 0)
        code = apply_link(writer, parent, node, link);
    node_unpin(writer->meta, parent);
    return code;
}

static void lose_link(struct node *node, struct timespec now)
{
    node->attr.nlink = S_ISDIR(node->attr.mode) ? 0 : node->attr.nlink - 1;
    node->attr.ctime = now;
}

static int apply_unlink(struct writer *writer, struct node *parent, struct op_unlink *unlink)
{
    struct node *node;
    if (!peek(writer, parent, unlink->name, &node) || !node ||
        S_ISDIR(node->attr.mode) != unlink->directory || (unlink->directory && node->attr.size) ||
        node->attr.has_snapshots || !settle_writes(writer, node))
        return AHEAD_DECLINED;
    struct op op = {.time = clock_wall(), .unlink = unlink};
    if (!is_permitted(writer, &op))
        return AHEAD_DECLINED;
    lose_link(node, op.time);
    attr_change_entries(&parent->attr, -1, -(int)unlink->directory, op.time);
    behind_add(writer, &op, (struct node *[BEHIND_NODES]){parent, node});
    set_name(writer, parent, unlink->name, NULL);
    return 0;
}

int ahead_unlink(struct writer *writer, const struct caller *caller, struct op_unlink *unlink)
{
    if (!writer->core->settings.writebehind)
        return AHEAD_DECLINED;
    struct node *parent = node_pin(writer->meta, unlink->parent);
    int code = behind_await_room(writer, caller);
    if (code == 0)
        code = own_name(writer, caller, parent, unlink->name);
    if (code == 0)
        code = apply_unlink(writer, parent, unlink);
    node_unpin(writer->meta, parent);
    return code;
}

/* The master works out the policy that a file gets from its new name. */
static bool keeps_policy(const struct attr *file, const struct attr *directory)
{
    return !(S_ISREG(file->mode) || S_ISDIR(file->mode)) || file->policy_own ||
           (file->policy == directory->policy && !directory->policy_rules && !file->policy_rules);
}

/* A directory stays in its parent. Elsewhere it might enclose itself, or leave another mount's
 * subtree with inodes that this one does not hold. */
static int apply_rename(struct writer *writer, struct node *from, struct node *to,
                        struct op_rename *rename, uint64_t *moved)
{
    struct node *node, *replaced;
    if (!peek(writer, from, rename->name, &node) || !node ||
        (S_ISDIR(node->attr.mode) && from != to) || !keeps_policy(&node->attr, &to->attr) ||
        !credit_same_quotas(writer, from, to) || !peek(writer, to, rename->new_name, &replaced) ||
        replaced == node ||
        (replaced &&
         (rename->no_replace || S_ISDIR(replaced->attr.mode) || S_ISDIR(node->attr.mode))) ||
        !settle_writes(writer, node) || !settle_writes(writer, replaced))
        return AHEAD_DECLINED;
    const struct write_file *file = file_of(writer, node);
    if (losses_peek_for_rename(&writer->losses, node->ino) ||
        (replaced && file && file->data_error))
        return AHEAD_DECLINED;
    struct op op = {.time = clock_wall(), .rename = rename};
    if (!is_permitted(writer, &op))
        return AHEAD_DECLINED;
    node->attr.ctime = op.time;
    if (replaced)
        lose_link(replaced, op.time);
    attr_change_entries(&from->attr, -1, 0, op.time);
    attr_change_entries(&to->attr, replaced ? 0 : 1, 0, op.time);
    behind_add(writer, &op, (struct node *[BEHIND_NODES]){from, to, node, replaced});
    set_name(writer, from, rename->name, NULL);
    set_name(writer, to, rename->new_name, node);
    *moved = node->ino;
    return 0;
}

int ahead_rename(struct writer *writer, const struct caller *caller, struct op_rename *rename,
                 uint64_t *moved)
{
    if (!writer->core->settings.writebehind || rename->exchange)
        return AHEAD_DECLINED;
    struct node *from = node_pin(writer->meta, rename->parent),
                *to = node_pin(writer->meta, rename->new_parent);
    int code = behind_await_room(writer, caller);
    /* What we do not hold already is not worth two more requests. */
    if (code == 0)
        code = apply_rename(writer, from, to, rename, moved);
    node_unpin(writer->meta, to);
    node_unpin(writer->meta, from);
    return code;
}

static bool may_resize(struct writer *writer, const struct node *node,
                       const struct write_handle *guard, uint64_t size)
{
    const struct write_file *file = file_of(writer, node);
    if (!S_ISREG(node->attr.mode) || node->attr.preallocated || (file && file->locks_in_doubt) ||
        (guard && write_handle_error(guard) < 0))
        return false;
    size_t queued = file ? 2 * buffers_count_runs(file) : 0; /* each may split an extent */
    return size >= node->attr.size ||
           (mapping_is_whole(node) && node->mapping.known.count + queued <= CUT_EXTENTS_MAX);
}

static void take_size(struct writer *writer, struct node *node, struct attr *next)
{
    next->data_version++;
    g_clear_pointer(&node->digest, g_free);
    if (next->size > node->attr.size)
        return;
    mapping_take_cut(node, next->size);
    next->allocated = extent_map_allocated(&node->mapping.known);
    /* Queued bytes enter the mapping only once they are committed. Till then it has older ones. */
    if (file_has_buffers(writer, node)) {
        buffers_cut(file_of(writer, node), next->size);
        extent_map_clear(&node->mapping.former);
    }
}

int ahead_setattr(struct writer *writer, const struct caller *caller, struct node *node,
                  const struct write_handle *guard, struct op_setattr *setattr)
{
    if (!writer->core->settings.writebehind ||
        ((setattr->set & SET_MODE) && S_ISLNK(node->attr.mode)))
        return AHEAD_DECLINED;
    int code = behind_await_room(writer, caller);
    /* A file that is emptied is about to be written, and then that is queued too. */
    if (code == 0 && (setattr->set & SET_SIZE) && setattr->size == 0)
        code = own(writer, caller, node);
    if (code < 0)
        return code;
    /* A removed inode may be destroyed at any time. */
    if (!may_change(writer, node) || !node->attr.nlink || !xattr_cache_is_whole(node, 0) ||
        !settle_writes(writer, node) ||
        ((setattr->set & SET_SIZE) && !may_resize(writer, node, guard, setattr->size)))
        return AHEAD_DECLINED;
    struct op op = {.time = clock_wall(), .setattr = setattr};
    if (!is_permitted(writer, &op))
        return AHEAD_DECLINED;
    struct attr attr = node->attr;
    attr_apply_setattr(&attr, setattr, op.time);
    if (!may_charge(node, &attr))
        return AHEAD_DECLINED;
    if (attr.size != node->attr.size)
        take_size(writer, node, &attr);
    SCOPED_ARENA(arena);
    const struct xattr_table table = xattr_cache_table(writer->meta, &arena);
    xattrs_follow_setattr(&table, &attr, setattr);
    node->attr = attr;
    node_account(writer->meta, node);
    behind_add(writer, &op, (struct node *[BEHIND_NODES]){node});
    return 0;
}

int ahead_setxattr(struct writer *writer, const struct caller *caller, struct node *node,
                   struct op_setxattr *setxattr)
{
    if (!writer->core->settings.writebehind)
        return AHEAD_DECLINED;
    int code = behind_await_room(writer, caller);
    if (code < 0)
        return code;
    if (!may_change(writer, node) || !node->attr.nlink ||
        xattrs_check_lengths(setxattr, NULL) < 0 ||
        !xattr_cache_is_whole(node, setxattr->value.length) || !settle_writes(writer, node))
        return AHEAD_DECLINED;
    SCOPED_ARENA(arena);
    const struct xattr_table table = xattr_cache_table(writer->meta, &arena);
    struct op op = {.time = clock_wall(), .setxattr = setxattr};
    if (!is_permitted(writer, &op) || xattrs_set(&table, &node->attr, setxattr, NULL) < 0)
        return AHEAD_DECLINED;
    node->attr.ctime = op.time;
    behind_add(writer, &op, (struct node *[BEHIND_NODES]){node});
    return 0;
}
