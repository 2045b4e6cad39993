/* When the cluster had cause to fail a call. Faults note it here, and checks ask. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

enum trouble {
    TROUBLE_ANY,         /* a fault of any kind */
    TROUBLE_ROOM,        /* a disk or the cluster is full */
    TROUBLE_MASTER_DISK, /* it fails */
    TROUBLE_DAMAGE,      /* a chunkserver's disk fails or rots */
    TROUBLE_DATE,        /* by a master's wall clock, the tokens have expired */
    TROUBLE_KINDS
};

void trouble_begin(enum trouble kind);
void trouble_end(enum trouble kind);
/* Whether there was any from `time` on, or so shortly before that the cluster may not be over it.
 */
bool trouble_since(enum trouble kind, uint64_t time);
/* The longest that the cluster may take to get over a fault. */
uint64_t trouble_recovery_time(void);
