/* Keeps the metalog (common/messages/metalog.def) on enough chunkservers. They come for it, and it
 * is read from the store, so no commit waits for any of this. Thread-safe. */
#pragma once

#include "master/log/journal.h"

struct metalog;

/* The store has its keys. It and the journal must outlive the result. With 0 `copies`, the
 * chunkservers are told to remove theirs. */
int metalog_open(struct store *store, struct journal *journal, unsigned copies,
                 struct metalog **metalog, struct error *error);
/* Gives the holders a moment to fetch the last changes, and wakes whoever waits. */
void metalog_stop(struct metalog *metalog);
void metalog_free(struct metalog *metalog); /* may be NULL */

struct metalog_caller {
    const struct server_info *server;
    bool draining;
    bool pressed;        /* the cluster is short of room */
    bool others_awaited; /* some chunkservers have yet to call this master, and are not late */
};

/* Takes its part of a heartbeat, and fills in its part of the reply. It never waits. */
void metalog_greet(struct metalog *metalog, const struct metalog_caller *caller,
                   const struct heartbeat *heartbeat, struct heartbeat_reply *reply);

/* May wait a few seconds for changes. */
void metalog_answer(struct metalog *metalog, const struct metalog_poll *poll, struct arena *arena,
                    struct metalog_order *order);

/* The position that every holder has. Bytes may go once it has reached the change that let go of
 * them. It is 0 while the holders are not known, or there is no copy; but the latest position if no
 * chunkserver can be a holder, or if all have failed at that and room is short. */
uint64_t metalog_secured(struct metalog *metalog);
/* Hurries the changes up to `position` to the holders, and waits a moment for them to be secured.
 */
void metalog_hurry(struct metalog *metalog, uint64_t position);
void metalog_nudge(struct metalog *metalog); /* hurries all so far, and does not wait */

/* The second gives -E_BUSY while a store that has been rebuilt waits for its first copy. Once the
 * first is true, it never does. */
bool metalog_has_begun(const struct metalog *metalog);
int metalog_check_begun(struct metalog *metalog, bool others_awaited, struct error *error);

/* Returns 0, or a sentence for `status`. */
int metalog_describe(struct metalog *metalog, struct arena *arena, struct metalog_status *status,
                     struct error *error);
