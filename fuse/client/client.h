/* A cluster as a filesystem: what a mount calls. It knows nothing of FUSE.
 *
 * Every function is thread-safe, and returns 0 or a negative code. A call waits through outages for
 * as long as its `caller` does. Permissions are the business of whoever calls.
 *
 * An outer cache, such as the kernel's, may keep what the client answers while a lease covers it.
 */
#pragma once

#include "common/auth/permissions.h"
#include "common/env/caller.h"
#include "common/wire/messages.h"
#include "fuse/client/core/calls.h"
#include "fuse/client/core/hooks.h"
#include "fuse/client/outer_cache.h"
#include "fuse/client/settings.h"

struct client;
struct listing; /* an open directory */

/* Opens a session, and finds the directory `path`. */
int client_new(const struct client_settings *settings, const struct client_hooks *hooks,
               const char *path, const struct caller *caller, struct client **client,
               uint64_t *root, struct error *error);
/* Stores what is buffered, for as long as `caller` waits, and ends the session. No other call may
 * be running. An error means that changes were lost. */
int client_free(struct client *client, const struct caller *caller, struct error *error);
void client_count(struct client *client, struct client_counters *counters);
/* Tries once, and does not count as a request to the master. */
int client_report(struct client *client, const struct caller *caller,
                  const struct mount_report *report);
struct warrant client_warrant(struct client *client); /* zeroed if the token has no limits */
int client_statfs(struct client *client, const struct caller *caller, uint64_t ino,
                  struct space *space);

/* Names: namespace.c. */

int client_lookup(struct client *client, const struct caller *caller, uint64_t parent,
                  const char *name, struct client_stat *stat);
/* `*ino` is 0 if there is no such name. */
int client_find(struct client *client, const struct caller *caller, uint64_t parent,
                const char *name, uint64_t *ino);
/* Never waits. 0 unless a lease says which inode has the name. */
uint64_t client_peek_name(struct client *client, uint64_t parent, const char *name);
/* The inode is unlikely to be used again, so its memory and its leases can go. */
void client_forget(struct client *client, uint64_t ino);

/* With `mode`, the new file is also opened as `*handle`. An unnamed one goes with its last handle,
 * unless client_link has named it. */
int client_create(struct client *client, const struct caller *caller,
                  const struct op_create *create, struct client_stat *stat,
                  const struct open_mode *mode, struct handle **handle);
int client_link(struct client *client, const struct caller *caller, const struct op_link *link,
                struct client_stat *stat);
int client_unlink(struct client *client, const struct caller *caller,
                  const struct op_unlink *unlink);

struct renamed {
    uint64_t ino;
    bool only_name; /* it is known to have no other */
};

/* `moved[0]` now has the new name, and after an exchange `moved[1]` has the old one.
 * `moved` may be NULL. */
int client_rename(struct client *client, const struct caller *caller,
                  const struct op_rename *rename, struct renamed moved[2]);

/* Directories: listing.c. */

struct listing *client_listing_open(struct client *client, uint64_t ino);
void client_listing_close(struct client *client, struct listing *listing);
/* Before the first client_list. It then gives .snapshots, which is otherwise hidden, for ".". */
void client_listing_show_snapshots(struct listing *listing);

struct listing_reader {
    bool plus; /* give the attributes that are at hand */
    /* Called with the client's lock held. `stat` may be NULL. False if there is no room for this.
     */
    bool (*take)(void *context, const struct entry *entry, uint64_t cookie,
                 const struct client_stat *stat);
    void *context;
};

/* Gives entries after the cookie `from`, "." and ".." first. None at the end. */
int client_list(struct client *client, const struct caller *caller, struct listing *listing,
                uint64_t from, const struct listing_reader *reader);

/* Attributes: attributes.c. `handle` may be NULL. */

int client_getattr(struct client *client, const struct caller *caller, uint64_t ino,
                   struct client_stat *stat);
/* As client_getattr, for a number that no lookup has led to. -ESTALE unless the inode has a name in
 * or below the directory `root`. */
int client_recognize(struct client *client, const struct caller *caller, uint64_t ino,
                     uint64_t root, struct client_stat *stat);
/* After a read, a listing or a readlink: moves atime, if the settings ask for that. Neither waits.
 */
void client_note_read(struct client *client, uint64_t ino);
bool client_read_moves_atime(struct client *client, uint64_t ino);
/* Never waits. The attributes as the client last knew them; false if it knows none. */
bool client_peek(struct client *client, uint64_t ino, struct client_stat *stat);
/* As client_peek, but without a lease it first asks for one, and lets a change that is in the way
 * finish. It may still come back without. */
int client_watch(struct client *client, const struct caller *caller, uint64_t ino,
                 struct client_stat *stat);
int client_setattr(struct client *client, const struct caller *caller, struct handle *handle,
                   const struct op_setattr *setattr, struct client_stat *stat);
/* For judging permissions; no outer cache may keep it. */
int client_guarded(struct client *client, const struct caller *caller, uint64_t ino,
                   struct arena *arena, struct guarded *inode);
int client_readlink(struct client *client, const struct caller *caller, uint64_t ino,
                    GString *target);
/* Appends the value of `name`; or, if that is NULL, all names, each with its terminator. */
int client_getxattr(struct client *client, const struct caller *caller, uint64_t ino,
                    const char *name, GString *out);
int client_setxattr(struct client *client, const struct caller *caller,
                    const struct op_setxattr *setxattr);

/* Files: file.c. */

/* -EBUSY if another mount keeps the file reserved, and -EPERM if its flags forbid the mode. */
int client_open(struct client *client, const struct caller *caller, uint64_t ino,
                const struct open_mode *mode, struct handle **handle);
struct open_mode client_handle_mode(const struct handle *handle);
/* At each close of a descriptor: commits what it wrote, and drops the fcntl locks of `owner`. */
int client_flush(struct client *client, const struct caller *caller, struct handle *handle,
                 uint64_t owner);
int client_fsync(struct client *client, const struct caller *caller, struct handle *handle);
/* Waits for all that was applied ahead of the master. Reports each loss once for the directory, and
 * once more to a call with `whole_mount`. */
int client_sync_directory(struct client *client, const struct caller *caller, uint64_t ino,
                          bool whole_mount);
/* Never waits. Drops the locks that were taken through the handle, and frees it. */
void client_release(struct client *client, struct handle *handle);

int client_read(struct client *client, const struct caller *caller, struct handle *handle,
                const struct read_request *request);
/* Learns where the bytes from `offset` on are, for client_read_former. It asks at most once. */
void client_keep_extents(struct client *client, const struct caller *caller, uint64_t ino,
                         uint64_t offset);
/* The bytes that an earlier version of the file had in the range, even if it is shorter now. It
 * tries once, and fails if the client never knew where they were, or they have been collected. */
int client_read_former(struct client *client, const struct caller *caller, struct handle *handle,
                       uint64_t offset, size_t length, uint8_t *bytes);

int client_write(struct client *client, const struct caller *caller, struct handle *handle,
                 const struct write_request *request);

int client_fallocate(struct client *client, const struct caller *caller, struct handle *handle,
                     const struct op_fallocate *fallocate);
int client_clone(struct client *client, const struct caller *caller, struct handle *source,
                 struct handle *target, const struct op_clone *clone, uint64_t *done);
/* Moves `*offset` to the next data, or hole. -ENXIO past the end. */
int client_seek(struct client *client, const struct caller *caller, struct handle *handle,
                bool hole, uint64_t *offset);
int client_reserve(struct client *client, const struct caller *caller, struct handle *handle,
                   uint64_t duration_ms);

/* Drafts: draft.c. client_create makes them. */

/* Commits what `handle` wrote first, and fails if any of it was lost. It is NULL for a symlink. */
int client_publish(struct client *client, const struct caller *caller, struct handle *handle,
                   const struct op_publish *publish);
int client_drop_draft(struct client *client, const struct caller *caller, uint64_t ino);

/* The digest that is stored for the bytes that `attr` describes. It asks nobody, so the file should
 * be open, or have just been looked up. */
bool client_digest(struct client *client, const struct attr *attr, struct file_digest *digest);

/* Locks: lock.c. */

/* Holds the thread for one try only; `done` may come later, from another. */
void client_lock(struct client *client, const struct caller *caller, struct lock_request *request);
/* Ends a wait with -EINTR. May come before client_lock. Never calls `done` itself. */
void client_lock_interrupt(struct client *client, struct lock_request *request);
/* Replaces `lock` by one that is in its way, or sets its type to LOCK_TYPE_NONE. */
int client_lock_test(struct client *client, const struct caller *caller, struct handle *handle,
                     struct file_lock *lock);
