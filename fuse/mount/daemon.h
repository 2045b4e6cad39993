/* What the handlers share. Each handler replies exactly once. */
#pragma once

#define FUSE_USE_VERSION 312
#include <fuse_lowlevel.h>

#include "fuse/kernel_cache/kernel_cache.h"
#include "fuse/mount/id_map.h"
#include "fuse/mount/loop/loop.h"
#include "fuse/mount/mount.h"

enum {
    OPCODE_STATX = 52, /* Debian 12's headers lack it */
    SEARCHES_MAX = 64,
};

struct daemon {
    const struct mount_request *request;
    struct client *client;
    struct kernel_cache *cache;
    struct fuse_session *_Atomic session;
    uint64_t root; /* the cluster's inode that the kernel knows as FUSE_ROOT_ID */
    struct relay *relay;
    uint32_t generation;  /* of file handles */
    _Atomic dev_t device; /* of the mount; 0 until it is mounted */
    struct loop *loop;
    _Atomic bool has_shaken_hands, answered; /* dispatch.c keeps these three */
    bool fails_inherited;
    uint32_t init_flags, init_flags2; /* handshake.c keeps these two */
    pthread_mutex_t listings_mutex;   /* directories.c keeps these two */
    GHashTable *listings;             /* by fh */
    _Atomic unsigned notifying;       /* threads; notify.c keeps these two */
    _Atomic bool finishing;
    struct warrant warrant;   /* of the token; zeroed if it has no limits */
    struct warrant as_mapped; /* the same, for a caller that is mapped */
    struct id_maps ids;       /* mapping.c keeps these three */
    uint32_t stand_in_uid, stand_in_gid;
    _Atomic uint64_t searches[SEARCHES_MAX], searches_begun; /* handles.c */
    struct mount_metrics *metrics;
    struct load *load;
    struct unmount *unmount;
    pthread_mutex_t root_attr_mutex; /* probe.c keeps these two */
    struct attr root_attr;           /* as last told to the kernel */
};

/* One request from the kernel. It must not move: `caller` points to it. */
struct call {
    struct daemon *daemon;
    struct client *client;
    struct caller caller;
    struct kernel_call kernel;
    fuse_req_t req;
    uint32_t opcode; /* as the kernel sent it: see dispatch.c */
    uint64_t began_ms;
    struct warrant as_outside; /* see mapping.h; mostly zeroed */
};

/* The caller gives up when a soft mount's time is over, or its process has been killed. */
void call_begin(struct call *call, fuse_req_t req);
/* The same, for a request that its thread may not be waiting for. */
void call_begin_detached(struct call *call, fuse_req_t req);
uint64_t call_ino(const struct call *call, fuse_ino_t nodeid);
uint64_t call_shown_ino(const struct call *call, uint64_t ino); /* for st_ino */

/* Who calls, in the cluster's ids. */
uint32_t call_uid(const struct call *call);
uint32_t call_gid(const struct call *call);
struct actor call_actor(const struct call *call, struct arena *arena);
bool call_is_unprivileged(const struct call *call);
bool call_is_in_group(const struct call *call, gid_t group);
/* Whether the caller's change of the file clears a setgid bit that its group cannot execute with.
 */
bool call_must_drop_setgid(const struct call *call, uint64_t ino);

/* `flags` are those of the descriptor. */
bool call_keeps_atime(const struct call *call, int flags);
void call_note_read(const struct call *call, uint64_t ino, int flags); /* before the reply */

void reply_code(const struct call *call, int code);
void reply_attr(const struct call *call, int code, const struct client_stat *stat);
void reply_entry(const struct call *call, int code, const struct client_stat *stat);
struct fuse_entry_param entry_from_stat(const struct call *call, const struct client_stat *stat);

static inline struct descriptor *descriptor_of(const struct fuse_file_info *info)
{
    const struct daemon *daemon = loop_context();
    return info ? kernel_cache_find_descriptor(daemon->cache, info->fh) : NULL;
}

static inline struct handle *handle_of(const struct fuse_file_info *info)
{
    return descriptor_handle(descriptor_of(info));
}

struct op_create create_for_call(const struct call *call, fuse_ino_t parent, const char *name,
                                 mode_t mode);

/* Each fills in its part of the table. */
void names_add_handlers(struct fuse_lowlevel_ops *ops);
void directories_add_handlers(struct fuse_lowlevel_ops *ops);
void attributes_add_handlers(struct fuse_lowlevel_ops *ops);
void files_add_handlers(struct fuse_lowlevel_ops *ops);
void locks_add_handlers(struct fuse_lowlevel_ops *ops);
void control_add_handlers(struct fuse_lowlevel_ops *ops);
