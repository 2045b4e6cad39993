#include "master/state/access.h"

#include <inttypes.h>
#include <sys/stat.h>

#include "common/wire/acl.h"
#include "master/store/entries.h"
#include "master/store/inodes.h"

bool access_is_admin(struct txn *txn, const struct actor *actor)
{
    SCOPED_ARENA(arena);
    struct inode_row root;
    return actor->uid == 0 || (!actor->mapped && inodes_peek(txn, ROOT_INO, &arena, &root) &&
                               root.attr.uid == actor->uid);
}

bool access_allows(struct txn *txn, const struct actor *actor, const struct attr *inode,
                   uint32_t wanted)
{
    SCOPED_ARENA(arena);
    struct xattr_row acl = {0};
    if (actor->uid != 0 && inode->xattr_count > 0)
        store_get(txn, TABLE_XATTRS, key_add_name(KEY(inode->ino), ACL_ACCESS_XATTR), &arena, &acl);
    return acl_allows(acl.value, inode, actor, wanted) || access_is_admin(txn, actor);
}

int access_check(struct txn *txn, const struct actor *actor, const struct attr *inode,
                 uint32_t wanted, struct error *error)
{
    SCOPED_ARENA(arena);
    if (access_allows(txn, actor, inode, wanted))
        return 0;
    return error_set(error, -EACCES, "user %u may not %s %s", actor->uid,
                     wanted & W_OK ? "write to" : (wanted & R_OK ? "list" : "enter"),
                     entries_path(txn, inode->ino, &arena));
}

/* The directories above it are not checked: a mount may have one of them as its root. */
int access_directory(struct txn *txn, const struct actor *actor, uint64_t ino, uint32_t wanted,
                     struct arena *arena, struct inode_row *directory, struct error *error)
{
    if (!inodes_find(txn, ino, arena, directory))
        return error_set(error, -ESTALE, "inode %" PRIu64 " does not exist", ino);
    if (!S_ISDIR(directory->attr.mode))
        return error_set(error, -ENOTDIR, "it is not a directory");
    if (directory->attr.nlink == 0)
        return error_set(error, -ENOENT, "the directory has been removed");
    return access_check(txn, actor, &directory->attr, wanted, error);
}
