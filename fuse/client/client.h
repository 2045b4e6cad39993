/* A cluster as a filesystem: what a mount calls. It knows nothing of FUSE.
 *
 * Every function is thread-safe, and returns 0 or a negative code. A call waits through outages for
 * as long as its `caller` does. Permissions are the business of whoever calls.
 *
 * The layer above may cache what it is told, for the times given with each answer. The client takes
 * that back through the hooks when another mount is about to change it. */
#pragma once

#include <stdatomic.h>
#include <sys/uio.h>

#include "common/auth/permissions.h"
#include "common/env/caller.h"
#include "common/wire/messages.h"
#include "fuse/client/settings.h"

struct client;
struct handle;  /* an open file */
struct listing; /* an open directory */

/* One read from a chunkserver, or one append to it. */
struct server_use {
    const char *address;
    uint64_t chunk;
    bool append;
    uint64_t bytes;
    const char *failure; /* NULL if it worked */
};

/* Called without the client's lock. */
struct client_hooks {
    void *context;
    /* Never blocks. -ENOENT if the inode is not known above. */
    int (*drop_attr)(void *context, uint64_t ino);
    /* May wait for reads of the file. A length of 0 reaches the end. */
    void (*drop_pages)(void *context, uint64_t ino, uint64_t offset, uint64_t length);
    /* May wait for any call in that directory. */
    void (*drop_name)(void *context, uint64_t parent, const char *name);
    /* Zeroes no page. May wait for a read of the last. Only for files open with pages. */
    void (*raise_size)(void *context, uint64_t ino, uint64_t size);
    /* May be NULL. This one is called with the lock held. */
    void (*used_server)(void *context, const struct server_use *use);
};

struct client_stat {
    struct attr attr;
    uint64_t attr_ms; /* how long the attributes may be cached */
    uint64_t name_ms; /* how long the name that led here may be cached */
};

struct cache_counts {
    uint64_t hits, misses;
};

struct client_counters {
    uint64_t cluster, session, master_requests, chunk_reads, chunk_appends, cached_inodes,
        cached_bytes;
    uint64_t failed_reads, failed_appends, losses;
    struct cache_counts metadata, data;
    uint64_t data_bytes, buffered_bytes;
    bool connected;
};

/* Opens a session, and finds the directory `path`, which stays entered until client_free. */
int client_new(const struct client_settings *settings, const struct client_hooks *hooks,
               const char *path, const struct caller *caller, struct client **client,
               uint64_t *root, struct error *error);
/* Stores what is buffered, for as long as `caller` waits, and ends the session. No other call may
 * be running. An error means that changes were lost. */
int client_free(struct client *client, const struct caller *caller, struct error *error);
void client_count(struct client *client, struct client_counters *counters);
struct warrant client_warrant(struct client *client); /* zeroed if the token has no limits */
int client_statfs(struct client *client, const struct caller *caller, uint64_t ino,
                  struct space *space);

/* Names: namespace.c. Each call that gives a client_stat for a name enters its inode once, and
 * client_forget undoes that. */

int client_lookup(struct client *client, const struct caller *caller, uint64_t parent,
                  const char *name, struct client_stat *stat);
/* Enters nothing. `*ino` is 0 if there is no such name. */
int client_find(struct client *client, const struct caller *caller, uint64_t parent,
                const char *name, uint64_t *ino);
void client_forget(struct client *client, uint64_t ino, uint64_t times);

struct open_mode {
    bool writable;
    bool uncached; /* its reads and writes pass by the pages that are cached above */
};

/* With `mode`, the new file is also opened as `*handle`. */
int client_create(struct client *client, const struct caller *caller,
                  const struct op_create *create, struct client_stat *stat,
                  const struct open_mode *mode, struct handle **handle);
int client_link(struct client *client, const struct caller *caller, const struct op_link *link,
                struct client_stat *stat);
int client_unlink(struct client *client, const struct caller *caller,
                  const struct op_unlink *unlink);
int client_rename(struct client *client, const struct caller *caller,
                  const struct op_rename *rename);

/* Directories: listing.c. */

struct listing *client_listing_open(struct client *client, uint64_t ino);
void client_listing_close(struct client *client, struct listing *listing);

struct listing_reader {
    bool plus; /* give, and enter, the attributes that are at hand */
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
int client_setattr(struct client *client, const struct caller *caller, struct handle *handle,
                   const struct op_setattr *setattr, struct client_stat *stat);
/* For judging permissions; nothing above may cache it. */
int client_guarded(struct client *client, const struct caller *caller, uint64_t ino,
                   struct arena *arena, struct guarded *inode);
int client_readlink(struct client *client, const struct caller *caller, uint64_t ino,
                    GString *target);
/* Appends the value of `name`; or, if that is NULL, all names, each with its terminator. */
int client_getxattr(struct client *client, const struct caller *caller, uint64_t ino,
                    const char *name, GString *out);
int client_setxattr(struct client *client, const struct caller *caller,
                    const struct op_setxattr *setxattr);

/* Files: file.c, read.c and write.c. */

/* -EBUSY if another mount keeps the file reserved. */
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

struct read_request {
    uint64_t offset;
    size_t length;
    bool into_pages; /* for the cache above, which tries once more after an error */
    /* Called once on success, without the client's lock. The bytes are short only at the end. */
    void (*deliver)(void *context, const struct iovec *pieces, int count);
    void *context;
};
int client_read(struct client *client, const struct caller *caller, struct handle *handle,
                const struct read_request *request);

struct write_request {
    uint64_t offset; /* with `append`: where the layer above supposes the end to be */
    const void *data;
    size_t length;
    bool append;
    bool sync;
    bool unprivileged; /* the write clears setuid and setgid */
    bool from_pages;   /* it is in the pages that are cached above */
};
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

struct file_digest {
    uint8_t sha256[32];
};

/* The digest that is stored for the bytes that `attr` describes. It asks nobody, so the file should
 * be open, or have just been looked up. */
bool client_digest(struct client *client, const struct attr *attr, struct file_digest *digest);

/* Locks: lock.c. */

/* Whoever asks fills in the first four fields, zeroes the rest, and keeps it until `done`. */
struct lock_request {
    struct handle *handle;
    struct file_lock lock;
    bool wait;
    void (*done)(struct lock_request *request, int code); /* once, without the client's lock */

    struct client *client;
    GList link;
    uint64_t give_up_ms, retry_ms;
    bool trying, woken;
    atomic_bool interrupted;
};

/* Holds the thread for one try only; `done` may come later, from another. */
void client_lock(struct client *client, const struct caller *caller, struct lock_request *request);
/* Ends a wait with -EINTR. May come before client_lock. Never calls `done` itself. */
void client_lock_interrupt(struct client *client, struct lock_request *request);
/* Replaces `lock` by one that is in its way, or sets its type to LOCK_TYPE_NONE. */
int client_lock_test(struct client *client, const struct caller *caller, struct handle *handle,
                     struct file_lock *lock);
