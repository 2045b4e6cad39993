/* Open files. */
#pragma once

#include "fuse/client/client.h"
#include "fuse/client/commit.h"
#include "fuse/client/upload.h"

/* Shared by a node's handles, parcels and jobs, each of which holds a reference. It pins the node.
 */
struct file {
    struct node *node;
    uint32_t references;
    pthread_cond_t progress;

    /* A handle is spoilt by a loss that happens while it is open. */
    uint32_t lock_losses, data_losses;
    int data_error;

    GQueue parcels; /* in the order written; only the last can still be filling */
    GList link;     /* in parcels.files, while there are any */
    size_t parcel_bytes;
    bool taking;     /* a write is being paid for and buffered; others wait on `progress` */
    GSList *awaited; /* struct intake: writes that wait for their commits */
    bool committing;
    struct rider rider;
    bool large; /* it has filled a parcel, and so gets chunks of its own */
    struct stream stream;
    GTree *grants; /* struct read_grant, by offset; NULL until a confined mount reads */

    GSList *owners;          /* struct lock_owner: who may hold a lock here */
    bool vetting;            /* a `one_mount` lock is being taken */
    uint32_t unlocks_queued; /* in the background; later lock calls wait for them */
};

struct handle {
    struct file *file;
    GList link; /* in the client's `handles` */
    struct open_mode mode;
    bool wrote;
    uint32_t lock_losses, data_losses;
    uint64_t behind_losses;
    int earlier_loss; /* that no fsync had reported when it was opened */
    /* read.c: */
    uint64_t read_end;    /* of the furthest read in the current run */
    uint64_t run_bytes;   /* read more or less in order so far */
    uint64_t fetched_end; /* read-ahead has been started up to here */
};

struct file *file_ref(struct file *file);
void file_unref(struct client *client, struct file *file);

struct handle *handle_new(struct client *client, struct node *node, const struct open_mode *mode);
void handle_free(struct client *client, struct handle *handle);
/* 0, or why the handle is of no more use. */
int handle_error(const struct handle *handle);
/* Waits for all that was written to the file, and reports what was lost. */
int handle_sync(struct client *client, const struct caller *caller, struct handle *handle);

/* Frees what a forced unmount left open. Nothing else may be running. */
void files_abandon(struct client *client);
