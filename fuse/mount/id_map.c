#include "fuse/mount/id_map.h"

#include <linux/capability.h>
#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>
#include <string.h>

#include "common/wire/acl.h"

/* Each line has the three numbers of a range. */
static void read_map(const char *path, struct id_map *map)
{
    g_autofree char *text = NULL;
    map->ranges_count = 0;
    if (!g_file_get_contents(path, &text, NULL, NULL))
        return;
    for (char *at = text; map->ranges_count < ID_RANGES_MAX;) {
        struct id_range range;
        range.inner = (uint32_t)g_ascii_strtoull(at, &at, 10);
        range.outer = (uint32_t)g_ascii_strtoull(at, &at, 10);
        range.count = (uint32_t)g_ascii_strtoull(at, &at, 10);
        if (range.count == 0 || range.count == UINT32_MAX) /* the end, or all ids as they are */
            break;
        map->ranges[map->ranges_count++] = range;
    }
}

void id_maps_read(struct id_maps *maps)
{
    read_map("/proc/self/uid_map", &maps->users);
    read_map("/proc/self/gid_map", &maps->groups);
}

static uint32_t translate(const struct id_map *map, uint32_t id, bool outward)
{
    for (size_t i = 0; i < map->ranges_count; i++) {
        const struct id_range *range = &map->ranges[i];
        uint32_t offset = id - (outward ? range->inner : range->outer);
        if (offset < range->count)
            return (outward ? range->outer : range->inner) + offset;
    }
    return map->ranges_count > 0 ? ID_UNMAPPED : id;
}

uint32_t id_outward(const struct id_map *map, uint32_t inner)
{
    return translate(map, inner, true);
}

uint32_t id_inward(const struct id_map *map, uint32_t outer)
{
    return translate(map, outer, false);
}

/* The kernel takes an ACL with an unmapped id for damaged, and then refuses every access. */
static void translate_acl(const struct id_maps *maps, GString *acl, bool outward)
{
    struct posix_acl_xattr_entry entry;
    for (size_t at = sizeof(struct posix_acl_xattr_header); at + sizeof entry <= acl->len;) {
        memcpy(&entry, acl->str + at, sizeof entry);
        unsigned tag = GUINT16_FROM_LE(entry.e_tag);
        bool named = tag == ACL_USER || tag == ACL_GROUP;
        if (named)
            entry.e_id = GUINT32_TO_LE(translate(tag == ACL_USER ? &maps->users : &maps->groups,
                                                 GUINT32_FROM_LE(entry.e_id), outward));
        if (named && entry.e_id == ID_UNMAPPED) {
            g_string_erase(acl, (gssize)at, sizeof entry);
            continue;
        }
        memcpy(acl->str + at, &entry, sizeof entry);
        at += sizeof entry;
    }
}

/* Revision 3 names the root for whom it holds. Revision 2 holds for the root of the filesystem's
 * namespace, so stored as it is, a container's would hold on every host. */
static int translate_capability(const struct id_maps *maps, GString *value, bool outward)
{
    struct vfs_ns_cap_data data = {0};
    if (value->len != XATTR_CAPS_SZ_3 && !(outward && value->len == XATTR_CAPS_SZ_2))
        return 0;
    memcpy(&data, value->str, value->len);
    uint32_t root = translate(&maps->users, GUINT32_FROM_LE(data.rootid), outward);
    uint32_t flags = GUINT32_FROM_LE(data.magic_etc) & ~(uint32_t)VFS_CAP_REVISION_MASK;
    data.magic_etc = GUINT32_TO_LE(flags | VFS_CAP_REVISION_3);
    data.rootid = GUINT32_TO_LE(root);
    g_string_overwrite_len(value, 0, (const char *)&data, sizeof data);
    return root == ID_UNMAPPED ? -ENODATA : 0;
}

static int translate_xattr(const struct id_maps *maps, const char *name, GString *value,
                           bool outward)
{
    if (!id_maps_are_used(maps))
        return 0;
    if (strcmp(name, ACL_ACCESS_XATTR) == 0 || strcmp(name, ACL_DEFAULT_XATTR) == 0)
        translate_acl(maps, value, outward);
    return strcmp(name, CAPABILITY_XATTR) == 0 ? translate_capability(maps, value, outward) : 0;
}

void id_maps_xattr_outward(const struct id_maps *maps, const char *name, GString *value)
{
    translate_xattr(maps, name, value, true);
}

int id_maps_xattr_inward(const struct id_maps *maps, const char *name, GString *value)
{
    return translate_xattr(maps, name, value, false);
}
