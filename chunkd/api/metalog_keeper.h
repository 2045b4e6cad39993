/* The thread that fetches the master's metalog while this server is one of its holders, and offers
 * it to a master that is rebuilding its store. Thread-safe. */
#pragma once

#include "chunkd/api/chunkd.h"
#include "common/rpc/master_link.h"

/* Returns once it has read its file. Both must outlive the result. */
struct metalog_keeper *metalog_keeper_start(struct chunkd *chunkd, struct master_link *link);
void metalog_keeper_stop(struct metalog_keeper *keeper);

/* Its part of a heartbeat, and of the reply; that is NULL if no master has answered. */
void metalog_keeper_report(struct metalog_keeper *keeper, struct arena *arena,
                           struct heartbeat *beat);
void metalog_keeper_obey(struct metalog_keeper *keeper, const struct heartbeat_reply *reply);
