/* A node's disk, with a filesystem that promises no more than POSIX does.
 *
 * A power cut may drop or tear any write that no flush of its file has covered, and may undo the
 * changes of names that no flush of their folder has. The kernel writes both back after a while. */
#pragma once

#include <glib.h>
#include <stdbool.h>
#include <stdint.h>

enum {
    DRIVE_BLOCK = 4096
};

struct drive {
    uint64_t capacity, used;
    struct inode *root;
    bool garbles;           /* a torn block may hold anything, and not only old and new sectors */
    GPtrArray *descriptors; /* of the running process: struct descriptor, or NULL */

    /* Faults add to these, and take away what they added. */
    int full;          /* no block is free */
    int error_percent; /* of reads, writes and flushes */
    int64_t delay;     /* the most that is added to each */

    uint64_t last_number;
};

struct inode {
    struct drive *drive;
    uint64_t number;
    GTree *names; /* of a folder: name -> struct inode. NULL for a file */
    char *data;
    uint64_t size;
    uint64_t reserved; /* by fallocate */
    struct inode
        *top;     /* the folder in the root that it lies in, which stands for a disk; or NULL */
    uint64_t lag; /* of such a folder: what each read, write and flush in it takes, or NEVER */

    uint64_t room; /* of `data` */
    bool mapped;   /* `data` stays where it is */
    uint64_t charged;
    unsigned users;  /* names and descriptors */
    unsigned ghosts; /* names that a power cut could bring back */
    GQueue unflushed;
};

struct descriptor {
    struct inode *inode;
    int flags;
    uint64_t offset;
};

struct drive *drive_new(void);
uint64_t drive_free_bytes(const struct drive *drive);
int drive_access(struct drive *drive, bool flush); /* takes its time; 0 or -EIO */
void inode_lag(const struct inode *inode);         /* waits as its `top` has it */
void drive_close_all(struct drive *drive);
void drive_cut_power(struct drive *drive);

struct inode *inode_new(struct drive *drive, bool folder);
void inode_use(struct inode *inode, int users, int ghosts); /* adds to both; frees it at none */

/* Bytes: drive_file.c. These return 0, -ENOSPC or -EIO. */

int file_write(struct inode *file, uint64_t offset, const void *data, size_t length, bool flush);
int file_reserve(struct inode *file, uint64_t size);
void file_resize(struct inode *file, uint64_t size);
/* After a failure, as on Linux, the writes stay in the cache, and no later flush covers them. */
int file_flush(struct inode *file);
void file_drop_cache(struct inode *file);
char *file_map(struct inode *file);
void file_cut_power(struct inode *file);
void file_clear(struct inode *file);

/* Names: drive_folder.c. */

/* Takes the name `from` away and points `to` at `inode`, at one stroke. Either may be NULL. */
void folder_change(struct inode *folder, const char *from, const char *to, struct inode *inode);
int folder_sync(struct inode *folder);
void folder_cut_power(struct inode *folder);

/* How long the kernel may keep a change to itself. */
#define WRITEBACK_TIME (35 * SECOND)
