/* Giving leases back: when the master recalls one, when a node is evicted, and all at once.
 *
 * A lease goes back only after the outer cache has stopped using it. That never needs a request of
 * our own, unless the lease is exclusive. */
#pragma once

#include "common/env/caller.h"
#include "common/wire/messages.h"

struct client;
struct node;

enum {
    RECALL_HISTORY = 8192
};

/* Taken before a request, to tell afterwards what overtook its reply. */
struct ticket {
    uint64_t epoch, notes, clock;
};

struct recalls {
    uint64_t epoch; /* rises whenever all leases are dropped */
    uint64_t highest_stamp;
    struct recall_note {
        uint64_t ino, stamp;
        bool orphan;
    } history[RECALL_HISTORY];
    uint64_t notes;
    GQueue withdrawals; /* leases on their way back */
    GArray *releases;   /* ready to be sent */
    bool urgent;        /* the master waits for one of those */
    bool sending;
    bool advancing, stirred; /* a thread is at the outer cache, and must go round again */
    pthread_cond_t withdrawn;
};

void recalls_init(struct client *client);
void recalls_free(struct client *client);

struct ticket recall_ticket(const struct client *client);
/* Whether a grant on `ino`, from the reply with this term and stamp, still holds. */
bool recall_admits(struct client *client, const struct ticket *ticket, uint64_t term,
                   uint64_t stamp, uint64_t ino);
/* Whether, since the ticket, the master may have been told that we do not use `ino`. */
bool recall_saw_orphan(const struct client *client, const struct ticket *ticket, uint64_t ino);
void recall_note_orphan(struct client *client, uint64_t ino);

void recall_take(struct client *client, const struct event *event);
void recall_give_back(struct client *client, struct node *node);
/* Another mount is removing a name from this directory, and may go on with the rest. Its files
 * must be looked up again in any case, so their leases go back now instead of one by one. */
void recall_anticipate(struct client *client, uint64_t directory_ino);
void recall_everything(struct client *client);
/* Waits until the outer cache has nothing left from before recall_everything. */
int recalls_await_everything(struct client *client, const struct caller *caller);
void recalls_restart(struct client *client); /* a new term or session: old stamps mean nothing */

/* Moves withdrawals on; may unlock, but does not block. The first leaves the sending to the poll.
 */
void recalls_advance(struct client *client);
void recalls_tick(struct client *client);

void recalls_take_releases(struct client *client, struct poll_request *poll, struct arena *arena);
void recalls_return_releases(struct client *client, const struct poll_request *poll);
