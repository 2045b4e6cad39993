/* Makes the frames of one holder's metalog, from the store alone. One thread at a time. */
#pragma once

#include "master/metalog/sealing.h"
#include "master/store/store.h"

struct frame_source {
    struct store *store;
    struct sealing_key key;
    uint64_t key_id;
    bool has_spare;
    struct sealing_key spare;
    struct metalog_content notes; /* `copies` and `unable`, which every frame has */
};

/* Of the header and so of all its counters, but for those of the log. Never 0. */
uint64_t frames_digest(struct txn *txn);

/* Adds some of the records that follow `*end` to `records`, unless that is NULL, and moves
 * `*end` on. False if the log no longer reaches back so far, or is of another history. */
bool frames_read_log(struct txn *txn, uint64_t key_id, struct metalog_point *end, GString *records);

/* Whether the store's log can take a file on from there. Past `*limit` bytes it should get a new
 * image: that is three times the old one, or a new one if the store has grown. */
bool frames_check(const struct frame_source *source, const struct metalog_point *end,
                  uint64_t *limit);
/* The next frame of such a file. -ENODATA if the log has not got it after all. */
int frames_of_log(const struct frame_source *source, const struct metalog_point *end,
                  struct arena *arena, struct metalog_frame *frame, struct error *error);

/* A new file on its way. Its frames carry the log too, which could outrun a long image. */
struct frame_draft;

int frames_begin_draft(struct store *store, uint64_t key_id, struct frame_draft **draft,
                       struct error *error);
/* The frame that follows `end`, which may be asked for again. The file is not whole before it has
 * reached the position `least`. -ENODATA if the holder has lost its place. After any failure the
 * draft is of no more use. */
int frames_of_draft(const struct frame_source *source, struct frame_draft *draft,
                    const struct metalog_point *end, uint64_t least, struct arena *arena,
                    struct metalog_frame *frame, struct error *error);
struct metalog_point frames_draft_end(const struct frame_draft *draft); /* of its latest frame */
void frames_free_draft(struct frame_draft *draft);                      /* may be NULL */
