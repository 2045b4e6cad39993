/* Decides whether a data folder and the log in etcd belong together. */
#pragma once

#include "master/log/etcd/shared_log.h"
#include "master/store/folder.h"

/* Founds the log if there is none, or joins it: 0 once the folder is of this log and has its
 * store open. -EAGAIN: look at etcd again. -E_UNREACHABLE passes; any other error is final. */
int joining_settle(struct master_folder *folder, struct etcd *etcd, const struct log_state *state,
                   struct error *error);

/* What to do about a store that has changes which the log lacks. */
#define JOINING_ADVICE                                                                             \
    "If etcd has lost data, follow \"Losing etcd\" in docs/reference/failover.md. If this store "  \
    "is to be given up, start the master on an empty folder"
