/* Making and adding up the messages of members.def. */
#pragma once

#include "common/base/configuration.h"
#include "common/wire/messages.h"

enum {
    LOAD_REPORT_MS = 2000,
    LOAD_LISTED_MAX = 32, /* users, and files, in one report */
};

struct member_config *member_describe(struct configuration *configuration, struct arena *arena);

/* Leaves the key as it is. */
void load_count_add(struct load_count *sum, const struct load_count *part);
