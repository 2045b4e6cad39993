/* The tiers of one chunkserver: its disks, grouped by their labels. */
#pragma once

#include "master/chunks/census/servers.h"

#define FOR_EACH_TIER(each, server)                                                                \
    for (unsigned each = 1; (each) <= SERVER_TIERS_MAX; (each)++)                                  \
        if ((server)->tiers[each].disks > 0)

int tiers_check_heartbeat(const struct heartbeat *heartbeat, struct error *error);
/* Once the server has the heartbeat's load and disks. */
void tiers_take_heartbeat(struct census *census, struct server *server,
                          const struct heartbeat *heartbeat);

bool tier_has_label(const struct tier *tier, uint32_t label);

/* For writers and repair, once the jobs under way are done. */
uint64_t tier_room(const struct server *server, unsigned tier);
