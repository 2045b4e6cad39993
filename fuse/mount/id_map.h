/* The ids of a user namespace. The kernel speaks to a mount in the ids of the namespace that it was
 * made in, the inner ones. The cluster stores those of the namespace around it, the outer ones. */
#pragma once

#include <glib.h>
#include <stdbool.h>
#include <stdint.h>

#define ID_UNMAPPED UINT32_MAX

enum {
    ID_RANGES_MAX = 340 /* the kernel's limit */
};

struct id_map {
    struct id_range {
        uint32_t inner, outer, count;
    } ranges[ID_RANGES_MAX];
    size_t ranges_count;
};

/* Zeroed, it changes no id. */
struct id_maps {
    struct id_map users, groups;
};

/* This process's. They stay zeroed outside a user namespace. */
void id_maps_read(struct id_maps *maps);

static inline bool id_maps_are_used(const struct id_maps *maps)
{
    return maps->users.ranges_count > 0 || maps->groups.ranges_count > 0;
}

/* These may give ID_UNMAPPED. */
uint32_t id_outward(const struct id_map *map, uint32_t inner);
uint32_t id_inward(const struct id_map *map, uint32_t outer);

/* Translate the ids in an ACL or a file capability, and leave any other xattr alone. Going in, an
 * ACL loses the entries of unmapped ids, and a capability of an unmapped root gives -ENODATA. */
void id_maps_xattr_outward(const struct id_maps *maps, const char *name, GString *value);
int id_maps_xattr_inward(const struct id_maps *maps, const char *name, GString *value);
