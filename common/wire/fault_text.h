/* One wording of a fault in a copy, for the master's log, `status` and `fsck`. */
#pragma once

#include "common/wire/messages.h"

/* "chunk 0000000001a7c3f0 on 10.0.0.7:7701 is damaged at slice 3, 9" */
const char *fault_text(const struct copy_fault *fault, struct arena *arena);
