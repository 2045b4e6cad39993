/* Taking over from a client whose daemon has gone, by its ledger. In order: client_inherit,
 * client_next_handle until that has no more, and client_resume. */
#pragma once

#include "fuse/client/client.h"

/* It needs no master. */
int client_inherit(const struct client_settings *settings, const struct client_hooks *hooks,
                   const char *path, const struct warrant *warrant, struct client **client,
                   struct error *error);

struct inherited_handle {
    struct handle *handle;
    uint64_t ino;
    uint32_t flags; /* as given to client_give_handle, which must be called again */
};

/* `*at` starts at 0. */
bool client_next_handle(struct client *client, uint32_t *at, struct inherited_handle *next);

/* `memos` are those of all unanswered calls. It does not wait. */
void client_resume(struct client *client, struct call_memo *const *memos, size_t count);

/* No other call may begin before this has returned 0. It waits for the master only if the
 * predecessor has left changes on their way. Each memo is then blank, repeated or unknown. */
int client_await_inheritance(struct client *client, const struct caller *caller);

/* Stores everything, and then keeps the client's lock, so that the daemon can end with nothing
 * lost. Calls that are under way must not wait for the caller. */
int client_freeze(struct client *client, const struct caller *caller, struct backlog *left);

/* Returns a number that is never 0, by which any daemon finds `outer`. `flags` must not be 0. */
uint64_t client_give_handle(struct handle *handle, uint32_t flags, void *outer);
/* It takes no lock. NULL if that handle has been released. */
void *client_find_handle(struct client *client, uint64_t number);
/* One that no daemon of this mount has had. */
uint64_t client_take_number(struct client *client);
