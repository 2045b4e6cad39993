/* A mount, with calls like a program's. It stands where the kernel and fuse/mount/ would, and
 * caches nothing. Every call is traced and watched, and returns 0 or a negative errno. */
#pragma once

#include "common/env/caller.h"
#include "common/wire/messages.h"
#include "tests/simulator/checks/unsynced.h"

#define MOUNT_ROOT "/work"   /* what is mounted; paths here are relative to it */
#define QUOTA_FOLDER "quota" /* only below this is EDQUOT to be expected */
#define FLAGS_FOLDER "flags" /* and only below this EPERM */
#define FICKLE_FOLDER                                                                              \
    "trees" /* only below this can a directory go while a path leads through it                    \
             */

struct mount {
    struct witness *witness;
    struct daemon *daemon;
    struct caller caller;
    uint64_t root;
    uint64_t started;
};

struct file {
    struct mount *mount;
    char path[192];
    int flags;
    uint64_t ino, opened;
    uint64_t unsynced_since; /* as of the open, until it has synced */
    uint64_t handle;
};

/* With the file /credentials of the caller's node. It waits until a master answers. */
struct mount *mount_start(const char *root, bool writebehind);
int mount_stop(struct mount *mount);
/* The same mount, for a program that stops waiting, as when it is killed or the mount is `soft`.
 * Such a call fails with EAGAIN, and may take effect later. */
struct mount mount_in_haste(const struct mount *mount, uint64_t patience);
uint64_t mount_losses(struct mount *mount); /* see daemon_losses */

/* `flags` may have O_RDWR, O_CREAT (which is exclusive), O_APPEND and O_SYNC. With O_TMPFILE,
 * `path` is the directory. */
int fs_open(struct mount *mount, const char *path, int flags, struct file **file);
int fs_close(struct file *file); /* frees it, whatever it returns */
int fs_read(struct file *file, uint64_t offset, size_t length, GString *bytes); /* replaces them */
int fs_write(struct file *file, uint64_t offset, const void *data, size_t length);
int fs_give_name(struct file *file, const char *path);
int fs_fsync(struct file *file);
struct unsynced *file_unsynced(const struct file *file);
int fs_truncate(struct file *file, uint64_t size);
int fs_punch(struct file *file, uint64_t offset, uint64_t length);
int fs_preallocate(struct file *file, uint64_t offset, uint64_t length); /* keeps the size */
int fs_clone(struct file *source, struct file *file, uint64_t offset,
             uint64_t length);                             /* from its start */
int fs_lock(struct file *file, bool flock, uint32_t type); /* the whole file; it waits */

int fs_stat(struct mount *mount, const char *path, uint64_t *ino, uint64_t *size);
int fs_attr(struct mount *mount, const char *path, struct attr *attr);
/* Sets the `ino` of `op`. It is no error that a symlink keeps its mode. */
int fs_setattr(struct mount *mount, const char *path, struct op_setattr *op);
int fs_setxattr(struct mount *mount, const char *path, struct op_setxattr op);
/* Appends the value to `out`, or without a `name`, all names. */
int fs_getxattr(struct mount *mount, const char *path, const char *name, GString *out);
int fs_list(struct mount *mount, const char *path, GPtrArray *names); /* adds copies */
int fs_mkdir(struct mount *mount, const char *path);
int fs_mknod(struct mount *mount, const char *path, uint64_t device);
int fs_symlink(struct mount *mount, const char *path, const char *target);
int fs_link(struct mount *mount, const char *from, const char *to);
int fs_remove(struct mount *mount, const char *path, bool directory);
int fs_rename(struct mount *mount, const char *from, const char *to);
/* With the flags of `op`. */
int fs_rename_as(struct mount *mount, const char *from, const char *to, struct op_rename op);
/* For programs whose moves can cross, so that one would put a directory into itself: EINVAL. */
int fs_move_directory(struct mount *mount, const char *from, const char *to);
int fs_sync_directory(struct mount *mount, const char *path); /* NULL for the whole mount */
