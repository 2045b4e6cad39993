/* A mount's trouble in words. */
#pragma once

#include "common/wire/messages.h"

/* Whether it makes the cluster unhealthy. A mount that has merely gone away does not. */
bool mount_trouble_is_problem(const struct mount_trouble *trouble);
const char *mount_trouble_text(const struct mount_trouble *trouble, struct arena *arena);
