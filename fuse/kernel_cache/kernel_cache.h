/* All that the mount knows about the kernel's caches of names, attributes, sizes and pages. The
 * handlers pass every call that touches those through here, and this calls the client.
 *
 * Every function is thread-safe, and returns 0 or a negative code. One that takes a `kernel_call`
 * can wait, unless it says otherwise. docs/internals/kernel-cache.md has the design. */
#pragma once

#include <sys/types.h>

#include "fuse/client/client.h"
#include "fuse/kernel_cache/kernel.h"

struct kernel_cache;
struct descriptor; /* an open file */

/* With `all_direct`, every descriptor is direct_io. */
struct kernel_cache *kernel_cache_new(const struct kernel *kernel, bool all_direct);
const struct outer_cache *kernel_cache_hooks(struct kernel_cache *cache);
void kernel_cache_start(struct kernel_cache *cache, struct client *client, uint64_t root);
/* In place of that, for a client from client_inherit. It takes that client's handles. inherit.c. */
void kernel_cache_inherit(struct kernel_cache *cache, struct client *client, uint64_t root);
/* For a mount that ends under open files, once new reads fail. The kernel would go on answering
 * from their pages, which nobody recalls any more. */
void kernel_cache_drop_open_files(struct kernel_cache *cache);
/* Once the kernel has gone, and before client_free. */
void kernel_cache_stop(struct kernel_cache *cache);
void kernel_cache_free(struct kernel_cache *cache); /* after client_free */

/* One request of the kernel. */
struct kernel_call {
    struct kernel_cache *cache;
    const struct caller *caller;
    pid_t thread;    /* 0 if the kernel does not say */
    uint64_t ticket; /* orders the call against what happens while it is served */
};

/* A thread that `waits` for a request has finished with its earlier ones. That cannot be said of a
 * READ, which may be read-ahead. */
struct kernel_call kernel_cache_begin(struct kernel_cache *cache, const struct caller *caller,
                                      pid_t thread, bool waits);

/* Names: names.c. A call that succeeds counts one lookup of the inode, and sets the times in `stat`
 * to what the kernel may be told. */

int kernel_cache_lookup(const struct kernel_call *call, uint64_t parent, const char *name,
                        struct client_stat *stat);
/* As client_recognize. The kernel gets the inode under no name. */
int kernel_cache_recognize(const struct kernel_call *call, uint64_t ino, uint64_t root,
                           struct client_stat *stat);
int kernel_cache_link(const struct kernel_call *call, const struct op_link *link,
                      struct client_stat *stat);
/* For a new inode. It does not wait. */
void kernel_cache_created(const struct kernel_call *call, uint64_t parent, const char *name,
                          struct client_stat *stat);
/* For an entry of a listing. It does not wait, and may be called with the client's lock held. False
 * if the kernel must be given the name alone, which counts no lookup. */
bool kernel_cache_listed(const struct kernel_call *call, uint64_t parent, const char *name,
                         struct client_stat *stat);
int kernel_cache_rename(const struct kernel_call *call, const struct op_rename *rename);
void kernel_cache_forget(struct kernel_cache *cache, uint64_t ino, uint64_t lookups);

/* Attributes: attributes.c. */

/* `for_size` if it came through a descriptor: a read or a seek wants to know where the end is. */
int kernel_cache_getattr(const struct kernel_call *call, uint64_t ino, bool for_size,
                         struct client_stat *stat);
/* For the reply to a create that has opened an existing file. */
int kernel_cache_restat(const struct kernel_call *call, uint64_t ino, struct client_stat *stat);
/* `descriptor` may be NULL. */
int kernel_cache_setattr(const struct kernel_call *call, struct descriptor *descriptor,
                         const struct op_setattr *setattr, struct client_stat *stat);
/* For a setattr with SET_FLAGS, whose reply carries no attributes. */
int kernel_cache_set_flags(const struct kernel_call *call, const struct op_setattr *setattr);
/* Before the reply with an access ACL, which the kernel keeps for as long as the attributes. */
void kernel_cache_note_acl(const struct kernel_call *call, uint64_t ino);

/* Descriptors: descriptors.c. `flags` are those of open(2). */

int kernel_cache_open(const struct kernel_call *call, uint64_t ino, int flags,
                      struct descriptor **descriptor);
/* As client_create and kernel_cache_created, for a regular file that is opened too. */
int kernel_cache_create(const struct kernel_call *call, const struct op_create *create, int flags,
                        struct client_stat *stat, struct descriptor **descriptor);
void kernel_cache_release(struct kernel_cache *cache, struct descriptor *descriptor);
/* Returns the number by which the kernel is to know it, and by which any daemon finds it. */
uint64_t descriptor_give(struct descriptor *descriptor);
/* NULL if it has been released, or the number is not a file's. */
struct descriptor *kernel_cache_find_descriptor(struct kernel_cache *cache, uint64_t number);
struct handle *descriptor_handle(const struct descriptor *descriptor); /* NULL for NULL */
bool descriptor_is_direct(const struct descriptor *descriptor);
/* Between the grant of a lock and its reply. Waits until the kernel is as new as the client. */
void kernel_cache_after_lock(struct kernel_cache *cache, struct descriptor *descriptor,
                             pid_t thread);
/* Whether the lock says that a database is using the file as shared memory. mappings.c. */
bool kernel_cache_lock_needs_one_mount(struct kernel_cache *cache,
                                       const struct descriptor *descriptor,
                                       const struct file_lock *lock);

/* Reading: reads.c. */

struct kernel_read {
    uint64_t offset;
    size_t length;
    bool into_pages; /* whatever the descriptor: mappings and splice use pages too */
    /* Sends the reply. Called once if the result is 0. */
    void (*deliver)(void *context, const struct iovec *parts, int count);
    void *context;
};

enum {
    KERNEL_READ_AGAIN = 1 /* fail the request; the kernel repeats it, and no program sees that */
};

int kernel_cache_read(const struct kernel_call *call, struct descriptor *descriptor,
                      const struct kernel_read *read);
int kernel_cache_seek(const struct kernel_call *call, struct descriptor *descriptor, bool hole,
                      uint64_t *offset);

/* Writing: writes.c. */

enum write_path {
    WRITE_THROUGH_PAGES,
    WRITE_PAST_PAGES, /* direct_io or O_DIRECT */
    WRITE_BACK,       /* dirty pages of a shared mapping */
};

int kernel_cache_write(const struct kernel_call *call, struct descriptor *descriptor,
                       enum write_path path, const struct write_request *request);
int kernel_cache_fallocate(const struct kernel_call *call, struct descriptor *descriptor,
                           const struct op_fallocate *fallocate);
int kernel_cache_clone(const struct kernel_call *call, struct descriptor *source,
                       struct descriptor *target, const struct op_clone *clone, uint64_t *done);
