/* Which chunkservers hold the metalog, and how far they have it. Plain state, with no lock, store
 * or socket. The master stores nothing of it, since a holder's file tells where it ends. */
#pragma once

#include "master/metalog/metalog.h"

enum {
    HOLDER_SILENCE_MS = 5000
};

/* A chunkserver that has called. It lasts as long as the set. */
struct holder {
    uint64_t id; /* first, since the table takes the struct for it */
    char *address, *host, *zone, *rack;
    bool holds;
    bool draining, displaced; /* either way it goes on only until it has been replaced */
    enum {
        FILE_LACKING,   /* there is none that the log can take on */
        FILE_UNCHECKED, /* it has told of one, and has not polled yet */
        FILE_FOLLOWS
    } file;
    uint64_t position; /* of that file */

    uint64_t greeted_at, polled_at; /* in the set's time */
    uint64_t pause_ms;              /* after its next failure */
    uint64_t paused_until_ms;       /* it gets no image, and is not chosen, before then */

    /* metalog.c */
    bool busy; /* a poll is being answered, and that thread has the draft */
    uint64_t polls;
    uint64_t limit;                  /* see frames_check */
    bool sent_log;                   /* in its last answer */
    uint64_t sent_ms, sent_position; /* of the last such frame, and what it was to reach */
    struct frame_draft *draft;
    bool drafting;
    uint64_t draft_position, draft_began_ms;
};

struct holders_of_metalog {
    unsigned wanted;
    GHashTable *callers;
    GPtrArray *members; /* the callers that hold */
    GArray *unable;     /* the ids of those of release 0.1.0 */
    /* Runs only while heartbeats come, so a master that was paused or cut off dismisses nobody. */
    uint64_t now;
    uint64_t greeted_ms;
    bool others_awaited, pressed; /* as for the latest caller */
    bool failing;                 /* a holder has failed, and none has followed since */
};

void holders_init(struct holders_of_metalog *set, unsigned wanted);
void holders_clear(struct holders_of_metalog *set);

static inline struct holder *holders_at(const struct holders_of_metalog *set, size_t index)
{
    return g_ptr_array_index(set->members, index);
}

/* Dismisses those that have fallen silent, and makes the caller a holder if it is needed. Returns
 * whether it is one. */
bool holders_greet(struct holders_of_metalog *set, const struct metalog_caller *caller,
                   const struct heartbeat *heartbeat);
/* A holder has polled. Those that it replaces are dismissed. */
void holders_note_file(struct holders_of_metalog *set, struct holder *holder, bool follows,
                       uint64_t position);
/* It is left alone for a while, and at least `spent_ms` long. With `fatal` it is dismissed. */
void holders_note_failure(struct holders_of_metalog *set, struct holder *holder, bool fatal,
                          uint64_t spent_ms);

/* Of the files that follow; `staying` leaves out those that are to be replaced. */
unsigned holders_count_copies(const struct holders_of_metalog *set, bool staying);
/* Whether a first copy is worth waiting for. */
bool holders_expect_copy(const struct holders_of_metalog *set);
/* As metalog_secured. `changed` is the position of the latest change. */
uint64_t holders_secured(const struct holders_of_metalog *set, uint64_t changed);
