/* Who makes this mount's load, and on which files: counting it, and telling the master. The same
 * reports carry the mount's version and settings. Thread-safe. */
#pragma once

#include "common/wire/member.h"
#include "fuse/client/client.h"

struct load;

struct load *load_new(void);
void load_free(struct load *load);

/* `count.key` is not read. */
void load_add(struct load *load, uint32_t uid, uint64_t ino, struct load_count count);

/* Takes all that was counted since the last time, and leaves the busiest in `report`. */
void load_take(struct load *load, struct arena *arena, struct mount_report *report);

/* The thread that reports. */
void load_start(struct load *load, struct client *client, struct configuration *configuration);
void load_stop(struct load *load);
