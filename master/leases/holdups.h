/* Naming the mounts that are in trouble, or that keep others waiting. Thread-safe. */
#pragma once

#include "master/leases/sessions.h"

/* Fills in `mounts`, the worst first. Their paths are left to the caller. */
void holdups_list(struct sessions *sessions, struct arena *arena, struct cluster_status *status);
