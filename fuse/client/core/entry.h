/* For where a thread enters and leaves the client, which is the top folder. No part includes it. */
#pragma once

#include "fuse/client/core/core.h"

/* Drops the mutex at the end of a call or a thread. */
void core_leave(struct core *core);
/* The caller of the client's own threads. It is gone after core_begin_stopping. */
const struct caller *core_background(const struct core *core);
void core_begin_stopping(struct core *core);
