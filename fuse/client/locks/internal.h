/* Private to this folder. */
#pragma once

#include "fuse/client/locks/delegation.h"

struct locks {
    struct core *core;
    struct session *session;
    struct meta *meta;
    struct writer *writer;

    GHashTable *files; /* inode number to struct lock_file */
    GQueue waiters;    /* struct lock_request */
    GQueue delegated;  /* struct lock_file */
    uint64_t last_request;
};

/* Shared by a node's handles and background jobs, each of which holds a reference. */
struct lock_file {
    struct write_file *writes; /* a reference, which pins the node */
    struct node *node;
    uint32_t references;
    GSList *owners;          /* struct lock_owner: who may hold a lock here */
    bool vetting;            /* a `one_mount` lock is being taken */
    uint32_t unlocks_queued; /* in the background; later lock calls wait for them */
    bool undoing;            /* see undo.c; unlocks wait for it */
    pthread_cond_t progress; /* of those three, and of the delegation */
    uint32_t sending;        /* lock operations that are on their way to the master */
    struct delegation delegation;
    uint64_t lapsed; /* the session whose locks are being reclaimed, or 0 */
};

struct lock_handle {
    struct lock_file *file;
    const struct write_handle *writes;
};

struct lock_owner {
    uint64_t owner;
    bool flock;
    uint64_t session; /* in which a lock was granted; 0 if none is known to be */
    bool in_doubt;    /* the outcome of its last request is unknown */
    uint32_t calls;   /* under way */
    uint32_t takes;   /* tries for a lock that have not come into `held` yet */
    GArray *held; /* what its programs have been told; NULL if it is inherited. See lock_list.h */
    const struct lock_handle *handle; /* the last that it came through */
    struct lock_owner_record *record;
};

struct lock_file *lock_file_ref(struct lock_file *file);
void lock_file_unref(struct locks *locks, struct lock_file *file);

struct lock_owner *lock_owner_find(const struct lock_file *file, uint64_t owner, bool flock);
/* Call after changing its `session` or `handle`. */
void lock_owner_update_record(const struct lock_owner *owner);

/* One try, which ends in -EAGAIN if the lock is not to be had now. */
int locks_take(struct locks *locks, const struct caller *caller, struct lock_request *request);
int locks_release(struct locks *locks, const struct caller *caller,
                  const struct lock_request *request);
/* One operation, decided here or at the master. `request` is NULL for the mount's own. */
int locks_send(struct locks *locks, const struct caller *caller, struct lock_file *file,
               struct lock_request *request, struct op_lock *lock);
/* See undo.c. -EBUSY while the owner's other calls leave open what it holds. */
int locks_undo(struct locks *locks, const struct caller *caller, struct lock_file *file,
               struct file_lock failed);
