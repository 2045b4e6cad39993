/* The part for flock and fcntl locks. The master holds them, unless it has delegated a file's to
 * this mount. This part owns the waiters, and the record of who may hold one. */
#pragma once

#include "fuse/client/write/file.h"

struct locks;
struct lock_handle;

struct locks *locks_new(struct core *core, struct session *session, struct meta *meta,
                        struct writer *writer);
void locks_free(struct locks *locks); /* once every handle is closed */

/* `writes` is the same descriptor's, and must outlive the result. */
struct lock_handle *locks_open(struct locks *locks, const struct write_handle *writes);
/* Drops no lock: locks_drop_handle does. */
void locks_inherit_delegation(struct locks *locks, struct lock_handle *handle,
                              struct delegation_record *record);
/* The predecessor's owner last came through this handle. */
void locks_inherit_owner(struct lock_handle *handle, struct lock_owner_record *record);
void locks_close(struct locks *locks, struct lock_handle *handle);

/* As client_lock, client_lock_interrupt and client_lock_test. */
void locks_request(struct locks *locks, const struct caller *caller, struct lock_handle *handle,
                   struct lock_request *request);
void locks_interrupt(struct locks *locks, struct lock_request *request);
int locks_test(struct locks *locks, const struct caller *caller, struct lock_handle *handle,
               struct file_lock *lock);

void locks_tick(struct locks *locks);
/* As an `unlocked` event says; an `ino` of 0 wakes every waiter. */
void locks_wake(struct locks *locks, uint64_t ino, uint64_t waiter);
/* True if the recall is for a delegation, and will be answered once that is back. */
bool locks_take_recall(struct locks *locks, const struct event *event);
void locks_note_growth(struct locks *locks, uint64_t waiter);
/* The session is over: has its locks reclaimed in the next, or their files spoilt. */
void locks_end_session(struct locks *locks);

/* Drops the fcntl locks of `owner`. With `later`, or if the caller stops waiting, that goes on in
 * the background. */
int locks_drop_owner(struct locks *locks, const struct caller *caller, struct lock_handle *handle,
                     uint64_t owner, bool later);
void locks_drop_handle(struct locks *locks, struct lock_handle *handle); /* in the background */

/* Ends every wait with -EINTR. */
void locks_abandon(struct locks *locks, const struct caller *caller);
