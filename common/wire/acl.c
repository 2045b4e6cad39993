#include "common/wire/acl.h"

#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>

enum {
    HEADER_SIZE = 4,
    ENTRY_SIZE = 8,
    PERMISSIONS_AT = 2,
    ID_AT = 4,
    RWX = 7
};

static uint32_t number_at(struct bytes acl, size_t at, size_t size)
{
    uint32_t value = 0;
    while (size-- > 0)
        value = value << 8 | acl.data[at + size];
    return value;
}

/* Where the entry with this tag starts, or 0. */
static size_t find_entry(struct bytes acl, uint32_t tag)
{
    for (size_t at = HEADER_SIZE; at < acl.length; at += ENTRY_SIZE)
        if (number_at(acl, at, 2) == tag)
            return at;
    return 0;
}

/* Where the permissions are that the mode shows for others (0), the group (1) or the owner (2). */
static size_t find_class(struct bytes acl, unsigned who)
{
    const uint32_t tags[] = {ACL_OTHER, acl_is_extended(acl) ? ACL_MASK : ACL_GROUP_OBJ,
                             ACL_USER_OBJ};
    return find_entry(acl, tags[who]) + PERMISSIONS_AT;
}

bool acl_is_empty(struct bytes acl)
{
    return acl.length == 0 ||
           (acl.length == HEADER_SIZE && number_at(acl, 0, 4) == POSIX_ACL_XATTR_VERSION);
}

int acl_check(struct bytes acl, struct error *error)
{
    const uint32_t named = ACL_USER | ACL_GROUP;
    const uint32_t required = ACL_USER_OBJ | ACL_GROUP_OBJ | ACL_OTHER;
    if (acl.length % ENTRY_SIZE != HEADER_SIZE || number_at(acl, 0, 4) != POSIX_ACL_XATTR_VERSION)
        return error_set(error, -EINVAL, "the ACL has a wrong length or version");

    /* Each tag is one bit, and entries come in the order of their tags. */
    uint32_t seen = 0;
    uint32_t previous = 0;
    for (size_t at = HEADER_SIZE; at < acl.length; at += ENTRY_SIZE) {
        uint32_t tag = number_at(acl, at, 2);
        if (tag == 0 || tag > ACL_OTHER || (tag & (tag - 1)) != 0 ||
            number_at(acl, at + PERMISSIONS_AT, 2) > RWX)
            return error_set(error, -EINVAL, "the ACL has an unknown tag or permission");
        if (tag < previous || (tag == previous && !(tag & named)))
            return error_set(error, -EINVAL, "the ACL's entries are repeated or out of order");
        if ((tag & named) && number_at(acl, at + ID_AT, 4) == UINT32_MAX)
            return error_set(error, -EINVAL, "the ACL names a user or group without an id");
        seen |= tag;
        previous = tag;
    }
    if ((seen & required) != required || ((seen & named) && !(seen & ACL_MASK)))
        return error_set(error, -EINVAL, "the ACL lacks a required entry");
    return 0;
}

bool acl_is_extended(struct bytes acl)
{
    return find_entry(acl, ACL_MASK) != 0;
}

uint32_t acl_permissions(struct bytes acl)
{
    uint32_t mode = 0;
    for (unsigned who = 0; who < 3; who++)
        mode |= (uint32_t)acl.data[find_class(acl, who)] << (3 * who);
    return mode;
}

struct bytes acl_with_mode(struct bytes acl, uint32_t mode, struct arena *arena)
{
    uint8_t *copy = arena_copy(arena, acl.data, acl.length);
    for (unsigned who = 0; who < 3; who++)
        copy[find_class(acl, who)] = (uint8_t)(mode >> (3 * who) & RWX);
    return (struct bytes){copy, acl.length};
}

bool acl_allows_any_but_root(struct bytes acl, const struct attr *inode, uint32_t wanted)
{
    if (inode->uid != 0 || (inode->mode & wanted) == wanted)
        return true;
    bool named = acl.length == 0 && inode->gid != 0;
    for (size_t at = HEADER_SIZE; at < acl.length && !named; at += ENTRY_SIZE) {
        uint32_t tag = number_at(acl, at, 2);
        uint32_t id = tag == ACL_GROUP_OBJ ? inode->gid : number_at(acl, at + ID_AT, 4);
        named = (tag & (ACL_USER | ACL_GROUP_OBJ | ACL_GROUP)) && id != 0 &&
                (number_at(acl, at + PERMISSIONS_AT, 2) & wanted) == wanted;
    }
    return named && (inode->mode >> 3 & wanted) == wanted;
}

static bool is_in_group(const struct actor *actor, uint32_t gid)
{
    for (size_t i = 0; i < actor->groups_count; i++)
        if (actor->groups[i] == gid)
            return true;
    return false;
}

bool acl_allows(struct bytes acl, const struct attr *inode, const struct actor *actor,
                uint32_t wanted)
{
    if (actor->uid == inode->uid)
        return (inode->mode >> 6 & wanted) == wanted;
    bool mask_allows = (inode->mode >> 3 & wanted) == wanted;
    bool in_group = acl.length == 0 && is_in_group(actor, inode->gid);
    bool group_allows = in_group;
    for (size_t at = HEADER_SIZE; at < acl.length; at += ENTRY_SIZE) {
        uint32_t tag = number_at(acl, at, 2);
        uint32_t id = tag == ACL_GROUP_OBJ ? inode->gid : number_at(acl, at + ID_AT, 4);
        bool allows = (number_at(acl, at + PERMISSIONS_AT, 2) & wanted) == wanted;
        if (tag == ACL_USER && id == actor->uid)
            return allows && mask_allows;
        if ((tag == ACL_GROUP_OBJ || tag == ACL_GROUP) && is_in_group(actor, id)) {
            in_group = true;
            group_allows = group_allows || allows;
        }
    }
    return in_group ? group_allows && mask_allows : (inode->mode & wanted) == wanted;
}
