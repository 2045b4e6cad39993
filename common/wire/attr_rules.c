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
        .birth = now,
    };
    attr.quota = parent->quota;
    attr.quota_as_of = parent->quota_as_of;
    if (S_ISDIR(attr.mode) || S_ISREG(attr.mode)) {
        attr.policy = parent->policy;
        attr.flags = parent->flags & ATTR_INHERITED;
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
    if (setattr->set & SET_ATIME) {
        attr->atime = setattr->touch ? now : setattr->atime;
        attr->atime_sets++;
    }
    if (setattr->set & SET_MTIME)
        attr->mtime = setattr->touch ? now : setattr->mtime;
    if (setattr->set & SET_FLAGS)
        attr->flags = (attr->flags & ~ATTR_SETTABLE) | (setattr->flags & ATTR_SETTABLE);
    if (setattr->drop_setgid && !S_ISDIR(attr->mode))
        attr->mode &= ~(uint32_t)S_ISGID;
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

bool attr_only_drops_privileges(const struct attr *file, uint32_t mode)
{
    uint32_t changed = (file->mode ^ mode) & ALLPERMS;
    return S_ISREG(file->mode) && changed != 0 &&
           (changed & ~(file->mode & (S_ISUID | S_ISGID))) == 0;
}

static bool is_after(struct timespec a, struct timespec b)
{
    return a.tv_sec != b.tv_sec ? a.tv_sec > b.tv_sec : a.tv_nsec > b.tv_nsec;
}

/* A read is reported late, and must not undo what came after it:
 *   1. A backup program reads the file.
 *   2. It sets atime back to what it was.
 *   3. The read of step 1 reaches the master. */
bool attr_note_read(struct attr *attr, const struct noted_read *read, struct timespec now)
{
    if (read->atime_sets != attr->atime_sets || (attr->flags & ATTR_NOATIME) ||
        !(is_after(read->time, attr->atime) || is_after(attr->atime, now)))
        return false;
    attr->atime = read->time;
    return true;
}
