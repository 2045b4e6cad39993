/* The settings that a run draws for its servers. */
#pragma once

#include <glib.h>
#include <stdbool.h>
#include <stdint.h>

#include "tests/simulator/world/node.h"

/* Each adds flags to a command line. */
void settings_for_master(GPtrArray *flags);
void settings_for_chunkserver(GPtrArray *flags);
/* A configuration file with settings that a reload can change. It is never freed. */
const char *settings_draw_file(enum node_role role);

/* How the chunkservers differ, for the workload `tiers`. */
enum tier_layout {
    TIERS_NONE,
    TIERS_BY_SERVER, /* every third is ssd, and the rest hdd */
    TIERS_BY_DISK,   /* each has one disk of either */
    TIERS_BY_ZONE,   /* as by server, and the ssd ones are in the west and the rest in the east */
};

enum tier_layout settings_tier_layout(void);

uint64_t settings_trash_time(void);
uint64_t settings_backup_time(void);
uint64_t settings_session_timeout(void);
bool settings_are_cramped(void); /* the chunkservers are small enough for a workload to fill */
