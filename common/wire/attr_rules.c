#include "common/wire/attr_rules.h"

#include <string.h>
#include <sys/stat.h>

struct attr attr_for_create(const struct attr *parent, const struct op_create *create, uint64_t ino,
                            struct timespec now)
{
    struct attr attr = {
        .ino = ino,
        .mode = create->mode & (S_IFMT | ALLPERMS) & ~(create->umask & ACCESSPERMS),
        .uid = create->uid,
        .gid = parent->mode & S_ISGID ? parent->gid : create->gid,
        .nlink = 1,
        .atime = now,
        .mtime = now,
        .ctime = now,
    };
    if (S_ISDIR(attr.mode) || S_ISREG(attr.mode)) {
        attr.policy = parent->policy;
        attr.quota = parent->quota;
        attr.quota_as_of = parent->quota_as_of;
    }
    if (S_ISDIR(attr.mode)) {
        attr.policy_rules = parent->policy_rules;
        attr.mode |= parent->mode & S_ISGID;
        attr.nlink = 2;
        attr.parent = parent->ino;
    } else if (S_ISLNK(attr.mode)) {
        attr.mode = S_IFLNK | ACCESSPERMS;
        attr.size = create->target ? strlen(create->target) : 0;
    } else if (S_ISCHR(attr.mode) || S_ISBLK(attr.mode)) {
        attr.rdev = create->rdev;
    }
    return attr;
}

void attr_change_entries(struct attr *directory, int entries, int subdirectories,
                         struct timespec now)
{
    directory->size = (uint64_t)((int64_t)directory->size + entries);
    directory->nlink = (uint32_t)((int64_t)directory->nlink + subdirectories);
    directory->mtime = now;
    directory->ctime = now;
}

void attr_apply_setattr(struct attr *attr, const struct op_setattr *setattr, struct timespec now)
{
    if (setattr->set & SET_MODE)
        attr->mode = (attr->mode & S_IFMT) | (setattr->mode & ALLPERMS);
    if (setattr->set & SET_UID)
        attr->uid = setattr->uid;
    if (setattr->set & SET_GID)
        attr->gid = setattr->gid;
    if (setattr->set & SET_SIZE) {
        attr->size = setattr->size;
        attr->mtime = now;
    }
    if (setattr->set & SET_ATIME)
        attr->atime = setattr->atime;
    if (setattr->set & SET_MTIME)
        attr->mtime = setattr->mtime;
    if (setattr->drop_privileges)
        attr_drop_privileges(attr);
    attr->ctime = now;
}

void attr_drop_privileges(struct attr *attr)
{
    if (S_ISDIR(attr->mode))
        return;
    attr->mode &= ~(uint32_t)S_ISUID;
    if (attr->mode & S_IXGRP)
        attr->mode &= ~(uint32_t)S_ISGID;
}
