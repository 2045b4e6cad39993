/* What the state in a disk_report amounts to. */
#pragma once

#include <string.h>

#include "common/wire/messages.h"

static inline bool disk_report_is(const struct disk_report *disk, const char *state)
{
    return strcmp(disk->state, state) == 0;
}

/* It takes new chunks, as far as it has room. */
static inline bool disk_report_is_in_use(const struct disk_report *disk)
{
    return disk_report_is(disk, "ok") || disk_report_is(disk, "full");
}

static inline bool disk_report_is_sound(const struct disk_report *disk)
{
    return disk_report_is_in_use(disk) || disk_report_is(disk, "draining") ||
           disk_report_is(disk, "drained");
}

/* It serves its chunks, and gives them up. */
static inline bool disk_report_is_leaving(const struct disk_report *disk)
{
    return disk_report_is(disk, "read-only") ||
           (disk_report_is_sound(disk) && !disk_report_is_in_use(disk));
}

static inline const struct disk_report *disk_report_find(const struct disk_report *disks,
                                                         size_t count, const char *path)
{
    while (count-- > 0) /* a folder that is added again comes after its old self */
        if (strcmp(disks[count].path, path) == 0)
            return &disks[count];
    return NULL;
}
