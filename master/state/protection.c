#include "master/state/protection.h"

#include <inttypes.h>
#include <sys/stat.h>

#include "common/wire/attr_rules.h"
#include "master/usage/credits.h"

int protection_check(struct apply *apply, const struct attr *inode)
{
    if (!(inode->flags & ATTR_PROTECTED) || apply->mirroring || apply->replaying)
        return 0;
    return error_set(apply->error, -EPERM, "%s with inode %" PRIu64 " is %s",
                     S_ISDIR(inode->mode) ? "the directory" : "the file", inode->ino,
                     inode->flags & ATTR_IMMUTABLE ? "immutable (chattr +i)"
                                                   : "append-only (chattr +a)");
}

int protection_check_addition(struct apply *apply, const struct attr *inode)
{
    return inode->flags & ATTR_IMMUTABLE ? protection_check(apply, inode) : 0;
}

static int admit_flags(struct apply *apply, const struct attr *inode, const struct op_setattr *op)
{
    if (op->set != SET_FLAGS || op->drop_privileges || op->drop_setgid)
        return error_set(apply->error, -EINVAL, "flags are set by an operation of their own");
    if ((op->flags & ~ATTR_SETTABLE) || !(S_ISREG(inode->mode) || S_ISDIR(inode->mode)))
        return error_set(apply->error, -EOPNOTSUPP,
                         "only files and directories have flags, and only i, a, d and A");
    if (op->flags & inode->flags & ATTR_IMMUTABLE && op->flags != (inode->flags & ATTR_SETTABLE))
        return protection_check(apply, inode);
    /* A write that has returned would be lost:
     *   1. A mount accepts it into a buffer.
     *   2. The file becomes immutable.
     *   3. The commit is refused.
     * Every such write is paid from the cluster's account, so that is recalled first. */
    if (S_ISREG(inode->mode) && (op->flags & ~inode->flags & ATTR_PROTECTED))
        credits_note_conflict(apply->txn, ACCOUNT_CLUSTER, true);
    return 0;
}

int protection_admit_setattr(struct apply *apply, const struct attr *inode,
                             const struct op_setattr *op)
{
    if (op->set & SET_FLAGS)
        return admit_flags(apply, inode, op);
    /* An append clears setuid, and the kernel asks for that with a chmod. */
    bool harmless = op->set == 0 || (op->set == (SET_ATIME | SET_MTIME) && op->touch) ||
                    (op->set == SET_MODE && attr_only_drops_privileges(inode, op->mode));
    return harmless ? protection_check_addition(apply, inode) : protection_check(apply, inode);
}
