#include "common/auth/permissions.h"

#include <inttypes.h>
#include <string.h>
#include <sys/stat.h>

#include "common/wire/acl.h"
#include "common/wire/attr_rules.h"
#include "common/wire/names.h"

bool permissions_own(const struct warrant *warrant, const struct attr *inode)
{
    return !warrant_is_squashed(warrant) ||
           (warrant->mapping == MAP_ALL ? inode->uid == warrant->uid : inode->uid != 0);
}

static bool is_in_group(const struct warrant *warrant, uint32_t gid)
{
    return gid == warrant->gid || (warrant->mapping == MAP_ROOT && gid != 0);
}

bool permissions_allow(const struct warrant *warrant, const struct guarded *inode, uint32_t wanted)
{
    if (!warrant_is_squashed(warrant))
        return true;
    uint64_t group = warrant->gid;
    const struct actor actor = {.uid = warrant->uid, .groups = &group, .groups_count = 1};
    return acl_allows(inode->acl, &inode->attr, &actor, wanted) ||
           (warrant->mapping == MAP_ROOT &&
            acl_allows_any_but_root(inode->acl, &inode->attr, wanted));
}

static int refuse(const struct attr *inode, uint32_t wanted, struct error *error)
{
    return error_set(error, -EACCES, "the user of these credentials may not %s inode %" PRIu64,
                     wanted & W_OK ? "write to" : (wanted & R_OK ? "read" : "enter"), inode->ino);
}

int permissions_check(const struct warrant *warrant, const struct guarded *inode, uint32_t wanted,
                      struct error *error)
{
    return permissions_allow(warrant, inode, wanted) ? 0 : refuse(&inode->attr, wanted, error);
}

bool permissions_allow_bytes(const struct warrant *warrant, const struct guarded *file,
                             uint32_t wanted)
{
    return permissions_own(warrant, &file->attr) || permissions_allow(warrant, file, wanted) ||
           (wanted == R_OK && S_ISREG(file->attr.mode) && permissions_allow(warrant, file, X_OK));
}

bool permissions_show_xattr(const struct warrant *warrant, const struct guarded *inode,
                            const char *name)
{
    if (g_str_has_prefix(name, "trusted."))
        return !warrant_is_squashed(warrant);
    return !g_str_has_prefix(name, "user.") || permissions_allow(warrant, inode, R_OK);
}

struct judge {
    const struct warrant *warrant;
    const struct inode_source *source;
    struct error *error;
};

/* A name in a directory, and the inode that has it, if `taken`. */
struct spot {
    struct guarded directory;
    bool taken;
    struct guarded occupant;
};

static int get(const struct judge *judge, uint64_t ino, struct guarded *inode)
{
    return judge->source->get(judge->source->context, ino, inode);
}

static int need(const struct judge *judge, const struct guarded *inode, uint32_t wanted)
{
    return permissions_check(judge->warrant, inode, wanted, judge->error);
}

static int need_bytes(const struct judge *judge, const struct guarded *file, uint32_t wanted)
{
    return permissions_allow_bytes(judge->warrant, file, wanted)
               ? 0
               : refuse(&file->attr, wanted, judge->error);
}

static int only(const struct judge *judge, const char *who, const char *what)
{
    return error_set(judge->error, -EPERM, "only %s may %s, and these credentials map the user",
                     who, what);
}

static int need_owner(const struct judge *judge, const struct guarded *inode, const char *what)
{
    return permissions_own(judge->warrant, &inode->attr) ? 0 : only(judge, "the owner", what);
}

static int find_spot(const struct judge *judge, uint64_t parent, const char *name,
                     struct spot *spot)
{
    uint64_t ino = 0;
    *spot = (struct spot){0};
    int code = get(judge, parent, &spot->directory);
    if (code == 0 && !S_ISDIR(spot->directory.attr.mode))
        code = error_set(judge->error, -ENOTDIR, "inode %" PRIu64 " is not a directory", parent);
    if (code == 0)
        code = need(judge, &spot->directory, X_OK);
    if (code == 0)
        code = name_check(name, judge->error);
    if (code == 0)
        code = judge->source->find(judge->source->context, parent, name, &ino);
    spot->taken = ino != 0;
    return code == 0 && spot->taken ? get(judge, ino, &spot->occupant) : code;
}

/* The name is to be made, removed or replaced. */
static int need_spot(const struct judge *judge, const struct spot *spot)
{
    int code = need(judge, &spot->directory, W_OK | X_OK);
    if (code < 0 || !spot->taken || !(spot->directory.attr.mode & S_ISVTX) ||
        permissions_own(judge->warrant, &spot->directory.attr))
        return code;
    return need_owner(judge, &spot->occupant, "remove a name from a sticky directory");
}

static void map_owner(const struct warrant *warrant, uint32_t *uid, uint32_t *gid)
{
    if (!warrant || warrant->mapping == MAP_NONE)
        return;
    if (warrant->mapping == MAP_ALL || *uid == 0) {
        *uid = warrant->uid;
        *gid = warrant->gid;
    } else if (*gid == 0) {
        *gid = warrant->gid;
    }
}

static int judge_create(const struct judge *judge, struct op_create *op)
{
    struct spot spot;
    int code = find_spot(judge, op->parent, op->name, &spot);
    if (code < 0)
        return code;
    const struct attr *directory = &spot.directory.attr;
    if ((directory->mode & S_ISGID) && !is_in_group(judge->warrant, directory->gid))
        op->mode &= ~(uint32_t)S_ISGID;
    /* A name that is taken is EEXIST, or is judged when the draft is published. */
    spot.taken &= !op->unnamed;
    if (!spot.taken)
        code = need_spot(judge, &spot);
    /* The character device 0:0 is a whiteout, and leads to no driver. */
    if (code == 0 && ((S_ISCHR(op->mode) && op->rdev != 0) || S_ISBLK(op->mode)))
        code = only(judge, "root", "make a device");
    return code;
}

static int judge_publish(const struct judge *judge, struct op_publish *op)
{
    struct spot spot;
    int code = find_spot(judge, op->parent, op->name, &spot);
    op->drop_privileges = true;
    if (code == 0 && spot.taken && op->append)
        return need_bytes(judge, &spot.occupant, W_OK);
    return code < 0 || (spot.taken && !op->replace) ? code : need_spot(judge, &spot);
}

/* As Linux with fs.protected_hardlinks. */
static int judge_link(const struct judge *judge, const struct op_link *op)
{
    struct spot spot;
    struct guarded inode;
    int code = find_spot(judge, op->parent, op->name, &spot);
    if (code == 0)
        code = get(judge, op->ino, &inode);
    if (code != 0 || spot.taken)
        return code;
    uint32_t mode = inode.attr.mode;
    if (!S_ISREG(mode) || (mode & S_ISUID) || ((mode & S_ISGID) && (mode & S_IXGRP)) ||
        !permissions_allow(judge->warrant, &inode, R_OK | W_OK))
        code = need_owner(judge, &inode, "link to this file");
    return code < 0 ? code : need_spot(judge, &spot);
}

static int judge_unlink(const struct judge *judge, const struct op_unlink *op)
{
    struct spot spot;
    int code = find_spot(judge, op->parent, op->name, &spot);
    return code < 0 || !spot.taken ? code : need_spot(judge, &spot);
}

/* A directory that gets another parent has its ".." rewritten. */
static int need_movable(const struct judge *judge, const struct spot *spot)
{
    return spot->taken && S_ISDIR(spot->occupant.attr.mode) ? need(judge, &spot->occupant, W_OK)
                                                            : 0;
}

static int judge_rename(const struct judge *judge, const struct op_rename *op)
{
    struct spot from;
    struct spot to;
    int code = find_spot(judge, op->parent, op->name, &from);
    if (code == 0)
        code = find_spot(judge, op->new_parent, op->new_name, &to);
    if (code != 0 || !from.taken || (to.taken && op->no_replace))
        return code;
    code = need_spot(judge, &from);
    if (code == 0)
        code = need_spot(judge, &to);
    if (code == 0 && op->parent != op->new_parent)
        code = need_movable(judge, &from);
    if (code == 0 && op->parent != op->new_parent && op->exchange)
        code = need_movable(judge, &to);
    return code;
}

/* Before a write, and with each step of a truncate, the kernel clears setuid and setgid in the
 * writer's name. */
static bool only_drops_privileges(const struct guarded *file, const struct op_setattr *op)
{
    return attr_only_drops_privileges(&file->attr, op->mode) ||
           (S_ISREG(file->attr.mode) && (op->set & SET_SIZE) &&
            ((file->attr.mode ^ op->mode) & ALLPERMS) == 0);
}

static int judge_setattr(const struct judge *judge, struct op_setattr *op)
{
    struct guarded inode;
    int code = get(judge, op->ino, &inode);
    if (code != 0)
        return code;
    uint32_t gid = op->set & SET_GID ? op->gid : inode.attr.gid;
    if ((op->set & SET_UID) && op->uid != inode.attr.uid)
        return only(judge, "root", "give a file to another user");
    if (gid != inode.attr.gid && !is_in_group(judge->warrant, gid))
        return only(judge, "a member", "give a file to that group");
    if ((op->set & SET_FLAGS) && ((op->flags ^ inode.attr.flags) & ATTR_PROTECTED))
        return only(judge, "root", "set or clear the flags i and a");
    if (op->set & SET_FLAGS)
        code = need_owner(judge, &inode, "change a file's flags");
    else if (op->set & (SET_UID | SET_GID))
        code = need_owner(judge, &inode, "change a file's group");
    else if ((op->set & SET_MODE) && !only_drops_privileges(&inode, op))
        code = need_owner(judge, &inode, "change a file's mode");
    else
        code = need_bytes(judge, &inode, W_OK);

    if (!(op->set & SET_MODE))
        op->drop_privileges |= (op->set & (SET_UID | SET_GID | SET_SIZE)) != 0;
    else if (!is_in_group(judge->warrant, gid))
        op->mode &= ~(uint32_t)S_ISGID;
    op->drop_privileges |= (op->set & SET_SIZE) != 0;
    return code;
}

static int judge_setxattr(const struct judge *judge, struct op_setxattr *op)
{
    struct guarded inode;
    int code = get(judge, op->ino, &inode);
    if (code != 0)
        return code;
    if (strcmp(op->name, ACL_ACCESS_XATTR) == 0 || strcmp(op->name, ACL_DEFAULT_XATTR) == 0) {
        op->drop_setgid |= !is_in_group(judge->warrant, inode.attr.gid);
        return need_owner(judge, &inode, "set an ACL");
    }
    if (op->remove && strcmp(op->name, CAPABILITY_XATTR) == 0)
        return need_bytes(judge, &inode, W_OK);
    if (!g_str_has_prefix(op->name, "user."))
        return only(judge, "root", "change this xattr");
    if (S_ISDIR(inode.attr.mode) && (inode.attr.mode & S_ISVTX))
        code = need_owner(judge, &inode, "change the xattrs of a sticky directory");
    return code < 0 ? code : need(judge, &inode, W_OK);
}

static int judge_bytes(const struct judge *judge, uint64_t ino, uint32_t wanted)
{
    struct guarded file;
    int code = get(judge, ino, &file);
    return code != 0 ? code : need_bytes(judge, &file, wanted);
}

static int judge_write(const struct judge *judge, uint64_t ino, bool *drop_privileges)
{
    *drop_privileges = true;
    return judge_bytes(judge, ino, W_OK);
}

/* A flock takes a descriptor that is open either way, and an fcntl lock one of its own kind. */
static int judge_lock(const struct judge *judge, const struct op_lock *op)
{
    if (op->lock.type == LOCK_TYPE_NONE)
        return 0;
    bool exclusive = op->lock.type == LOCK_TYPE_EXCLUSIVE;
    int code = judge_bytes(judge, op->ino, exclusive ? W_OK : R_OK);
    return code == -EACCES && op->lock.flock ? judge_bytes(judge, op->ino, exclusive ? R_OK : W_OK)
                                             : code;
}

int permissions_judge(const struct warrant *warrant, const struct op *op,
                      const struct inode_source *source, struct error *error)
{
    const struct judge judge = {warrant, source, error};
    if (op->create)
        map_owner(warrant, &op->create->uid, &op->create->gid);
    if (op->rename && op->rename->whiteout)
        map_owner(warrant, &op->rename->uid, &op->rename->gid);
    if (!warrant_is_squashed(warrant))
        return 0;
    if (op->create)
        return judge_create(&judge, op->create);
    if (op->publish)
        return judge_publish(&judge, op->publish);
    if (op->link)
        return judge_link(&judge, op->link);
    if (op->unlink)
        return judge_unlink(&judge, op->unlink);
    if (op->rename)
        return judge_rename(&judge, op->rename);
    if (op->setattr)
        return judge_setattr(&judge, op->setattr);
    if (op->setxattr)
        return judge_setxattr(&judge, op->setxattr);
    if (op->commit)
        return judge_write(&judge, op->commit->ino, &op->commit->drop_privileges);
    if (op->fallocate)
        return judge_write(&judge, op->fallocate->ino, &op->fallocate->drop_privileges);
    if (op->clone) {
        int code = judge_bytes(&judge, op->clone->source, R_OK);
        return code < 0 ? code : judge_write(&judge, op->clone->ino, &op->clone->drop_privileges);
    }
    if (op->lock)
        return judge_lock(&judge, op->lock);
    if (op->reserve_file && op->reserve_file->duration_ms != 0)
        return judge_bytes(&judge, op->reserve_file->ino, W_OK);
    return 0;
}
