/* The policy of everything on the mounts, for the workloads that change it. */
#pragma once

#include "tests/simulator/cluster/mount.h"

int policies_set(const struct mount *observer, const char *words);
void policies_await(const struct mount *observer); /* until every byte is stored as it says */
