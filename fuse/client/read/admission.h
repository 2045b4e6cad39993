/* Bounds the memory of the reads that are under way. Each holds its bytes until it has been
 * answered, whether or not the cache has room for them. */
#pragma once

#include "fuse/client/core/core.h"

struct admission {
    size_t bytes;
    pthread_cond_t room;
};

void admission_init(struct admission *admission);
/* Waits until the others have less than half of `read_cache`. */
int admission_enter(struct admission *admission, struct core *core, const struct caller *caller,
                    size_t bytes);
void admission_leave(struct admission *admission, size_t bytes);
