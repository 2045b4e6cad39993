/* How operations change attributes. The master's `apply` and a mount that applies changes ahead of
 * it both use these, so they agree. None of them touches `version` or `data_version`. */
#pragma once

#include "common/wire/messages.h"

/* A new inode, with the group and setgid bit of a setgid parent. The umask is applied; where a
 * default ACL takes its place, pass a create without one. It has the parent's policy; where that
 * has `policy_rules`, only the master knows a file's. */
struct attr attr_for_create(const struct attr *parent, const struct op_create *create, uint64_t ino,
                            struct timespec now);

/* A directory gained (+1), lost (-1) or replaced (0) a name, and so many subdirectories. */
void attr_change_entries(struct attr *directory, int entries, int subdirectories,
                         struct timespec now);

/* All but extents, `allocated` and ACLs. SET_SIZE stamps mtime unless SET_MTIME gives one. */
void attr_apply_setattr(struct attr *attr, const struct op_setattr *setattr, struct timespec now);

/* What `du` and quotas count for the inode. */
static inline uint64_t attr_used_bytes(const struct attr *attr)
{
    return attr->allocated + attr->preallocated;
}

/* What a write by an unprivileged user does: clears setuid, and setgid if the group may execute. */
void attr_drop_privileges(struct attr *attr);
/* Whether a chmod to `mode` takes setuid or setgid away, and changes nothing else. */
bool attr_only_drops_privileges(const struct attr *file, uint32_t mode);

/* Moves atime to the time of the read. False if a later read or setattr has precedence. */
bool attr_note_read(struct attr *attr, const struct noted_read *read, struct timespec now);
