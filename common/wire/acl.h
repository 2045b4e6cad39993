/* POSIX ACLs, in the form that Linux gives them as xattrs: the version, 2, in four bytes, and then
 * for each entry a tag and permissions of two bytes and an id of four. All are little-endian. */
#pragma once

#include "common/wire/messages.h"

#define ACL_ACCESS_XATTR "system.posix_acl_access"
#define ACL_DEFAULT_XATTR "system.posix_acl_default"
#define CAPABILITY_XATTR "security.capability"

/* Setting an ACL without entries removes it. */
bool acl_is_empty(struct bytes acl);

/* -EINVAL unless Linux would accept it. The functions below take only ACLs that pass. */
int acl_check(struct bytes acl, struct error *error);

/* Whether it says more than a mode can. If not, an inode keeps only the mode. */
bool acl_is_extended(struct bytes acl);

/* The nine permission bits that go with it. */
uint32_t acl_permissions(struct bytes acl);

/* A copy that goes with `mode`, as chmod leaves it. */
struct bytes acl_with_mode(struct bytes acl, uint32_t mode, struct arena *arena);

/* Whether some user but root, in any groups but root's, has all the `wanted` bits or could give
 * them to itself. */
bool acl_allows_any_but_root(struct bytes acl, const struct attr *inode, uint32_t wanted);

/* Whether the user has all the `wanted` bits of rwx on an inode. Without an ACL, the mode decides.
 * Root gets no favour here. */
bool acl_allows(struct bytes acl, const struct attr *inode, const struct actor *actor,
                uint32_t wanted);
