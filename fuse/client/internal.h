/* Private to this folder, which puts the parts together. From the bottom they are core, session,
 * chunks, meta, write, and then read and locks. Each knows only those beneath it, and core/core.h
 * has the rules of locking. */
#pragma once

#include "fuse/client/client.h"
#include "fuse/client/core/entry.h"
#include "fuse/client/locks/locks.h"
#include "fuse/client/poller.h"
#include "fuse/client/read/reader.h"

/* See inherit.h. All is zeroed in a client that has had no predecessor. */
struct inheritance {
    atomic_bool unsettled;
    pthread_cond_t settled;
    GHashTable *handles; /* by their records, until client_resume */
    GPtrArray *memos;    /* until it is settled */
};

struct client {
    struct core *core;
    struct session *session;
    struct chunks *chunks;
    struct meta *meta;
    struct writer *writer;
    struct reader *reader;
    struct locks *locks;

    struct poller poller;
    struct inheritance inheritance;
    GQueue handles;
    GQueue listings; /* an unmount may drop their releases, as it may those of handles */
};

/* A descriptor's share of each part. */
struct handle {
    GList link;        /* in the client's `handles` */
    struct node *node; /* pinned by `writes` */
    struct write_handle *writes;
    struct read_handle *reads;
    struct lock_handle *locks;
};

/* With its link to the master, and no thread. */
int client_assemble(const struct client_settings *settings, const struct client_hooks *hooks,
                    const char *path, struct client **client, struct error *error);
/* Finds out what has become of the predecessor's last changes. The poller does that first. */
int inheritance_settle(struct client *client, const struct caller *caller);

struct handle *handle_open(struct client *client, struct node *node, const struct open_mode *mode);
void handle_close(struct client *client, struct handle *handle);

/* The guard for an operation through `handle`, which may be NULL. */
static inline const struct write_handle *handle_guard(const struct handle *handle)
{
    return handle ? handle->writes : NULL;
}

static inline void client_enter(struct client *client)
{
    core_lock(client->core);
}

/* Returns `code`, for use in a return statement. */
static inline int client_leave(struct client *client, int code)
{
    nodes_trim(client->meta);
    core_leave(client->core);
    return code;
}
