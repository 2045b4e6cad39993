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

uint64_t settings_trash_time(void);
uint64_t settings_backup_time(void);
uint64_t settings_session_timeout(void);
bool settings_are_cramped(void); /* the chunkservers are small enough for a workload to fill */
