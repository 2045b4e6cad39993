/* Fills a store from the frames of one metalog, in one transaction, as import.h does from an image.
 * All on one thread. */
#pragma once

#include "master/metalog/sealing.h"
#include "master/store/store.h"

struct rebuild {
    struct sealing_key key;
    struct import *import;
    GString *records; /* that wait for the image to be whole */

    /* For the caller to read. */
    struct txn *txn;          /* NULL until the image is whole */
    struct metalog_point end; /* of the last frame */
    uint32_t copies;          /* these two as in that frame */
    GArray *unable;
    bool differs; /* the changes have not come out here as they did on the master */
};

struct rebuild *rebuild_begin(struct store *store, const struct sealing_key *key);
/* An intake_visitor. -E_DAMAGED if the frame does not open, or is not the next. */
int rebuild_take(void *rebuild, const struct metalog_frame *frame, struct error *error);
/* Applies records as metalog_content has them, which must lead to `position`. */
int rebuild_replay(struct rebuild *rebuild, const GString *records, uint64_t position,
                   struct error *error);

/* One of these ends it. */
int rebuild_commit(struct rebuild *rebuild, struct error *error);
void rebuild_abandon(struct rebuild *rebuild); /* may be NULL */
