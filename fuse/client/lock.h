/* flock and fcntl locks. The master holds them; here are the waiters, and who may hold one. */
#pragma once

#include "fuse/client/client.h"

struct file;

struct locks {
    GQueue waiters; /* struct lock_request */
};

void locks_tick(struct client *client);
/* The locks of `ino` have changed; 0 for every inode. */
void locks_wake(struct client *client, uint64_t ino);
/* The session is over: spoils every file that had a lock. */
void locks_lose_all(struct client *client);

/* Drops the fcntl locks of `owner`. With `later`, or if the caller stops waiting, that goes on in
 * the background. */
int locks_drop_owner(struct client *client, const struct caller *caller, struct file *file,
                     uint64_t owner, bool later);
void locks_drop_handle(struct client *client, struct handle *handle); /* in the background */

/* Ends every wait with -EINTR; may unlock. */
void locks_abandon(struct client *client);
