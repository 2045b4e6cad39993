/* Mends a single master's damaged store from the metalog. No change is lost, and no session. */
#pragma once

#include "master/store/folder.h"

/* Starts zeroed, and outlasts the terms that it watches. */
struct mend_watch {
    uint64_t damaged_ms; /* since when the store has been; 0 while it is not */
    uint64_t pause_ms;   /* before the next try */
};

/* Whether it is damaged, and may have chunkservers. */
bool mend_may_help(struct store *store);
/* Whether to stop serving for a try: it may help, and the store's own upkeep has had its turn. */
bool mend_is_due(struct mend_watch *watch, struct store *store);

/* Nothing else may serve from the store, or listen at `listen`. After a failure the store is as it
 * was. -EINTR if SIGTERM or SIGINT has come. */
int mend_run(const struct master_folder *folder, const char *listen, struct error *error);
