/* A server's data folder: its lock, and the identity that says whose data it holds. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "common/base/error.h"

enum {
    DATA_IDENTITY_VALUES = 4
};

struct data_identity {
    uint64_t cluster;
    uint64_t server;
    uint64_t values[DATA_IDENTITY_VALUES]; /* the role's own; 0 where it has no use for one */
};

enum data_folder_state {
    DATA_FOLDER_EMPTY,   /* nothing in it, lost+found aside */
    DATA_FOLDER_FOREIGN, /* files, but no identity: see data_folder_refuse_foreign */
    DATA_FOLDER_OWNED,   /* an identity of this role, in a format that the program knows */
};

struct data_folder_request {
    const char *path;
    const char *role; /* "master" or "chunkserver"; must outlive the folder */
    uint32_t format;  /* what this program writes, from 1; anything newer is refused */
    bool create;      /* make the folder (mode 0700) and its parents if they are missing */
};

/* One thread at a time may change it. */
struct data_folder {
    char *path;
    int fd; /* of the folder, for openat; it holds the lock */
    const char *role;
    enum data_folder_state state;
    uint32_t format;               /* the stored one if owned, else the request's */
    struct data_identity identity; /* zeroed unless owned */
};

/* Locks the folder and reads its identity, writing nothing into it. Fails with -EBUSY if it is in
 * use, -EMEDIUMTYPE for another role's, -EPROTONOSUPPORT for a newer format, -E_DAMAGED for a
 * damaged identity, or the errno of the call that failed. Nothing needs closing after a failure. */
int data_folder_open(const struct data_folder_request *request, struct data_folder *folder,
                     struct error *error);
void data_folder_close(struct data_folder *folder); /* may be repeated, or given a zeroed one */

/* Writes or replaces the identity, atomically and durably; the folder is then owned. Do this before
 * putting anything else into an empty folder, or a crash in between leaves it foreign. */
int data_folder_write_identity(struct data_folder *folder, const struct data_identity *identity,
                               struct error *error);

/* The same for another small file of an owned folder. */
int data_folder_write_file(const struct data_folder *folder, const char *name, const char *bytes,
                           size_t length, struct error *error);

/* -E_WRONG_CLUSTER if the folder is owned by a cluster other than `cluster`. 0 matches any. */
int data_folder_check_cluster(const struct data_folder *folder, uint64_t cluster,
                              struct error *error);

/* -ENOTEMPTY, naming one of the files, if the folder is foreign. */
int data_folder_refuse_foreign(const struct data_folder *folder, struct error *error);
