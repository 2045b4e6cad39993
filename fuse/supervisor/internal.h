/* Private to this folder. */
#pragma once

#include <glib.h>

#include "fuse/supervisor/attachment.h"
#include "fuse/supervisor/child.h"
#include "fuse/supervisor/supervisor.h"

/* A restart that is under way. */
struct restart {
    int command; /* its socket; -1 if there is none */
    int program;
    char *lists;
    int32_t patience_ms;
    struct child next; /* until it has become the supervisor's `daemon` */
};

struct supervisor {
    const struct supervisor_request *request;
    int files[STATE_FD_END];
    struct mount_state *state;
    struct attachment attachment;

    /* Of the latest daemon that has served. */
    int program;
    char *lists;

    struct child daemon;
    bool has_served, stopping, over;
    int code; /* with `over`, and `error` */
    struct error *error;
    unsigned crashes; /* in a row, each soon after the start */
    uint64_t started_ms;

    int listener;    /* or negative */
    GArray *callers; /* int: sockets of root and the owner, which have yet to ask anything */
    struct restart restart;
};

/* supervisor.c */

int supervisor_start_child(struct supervisor *supervisor, struct child *child, enum daemon_job job,
                           struct error *error);
/* Hands the mount to `daemon`, which is ready. */
void supervisor_go(struct supervisor *supervisor);

/* restart.c */

void restart_accept(struct supervisor *supervisor);
void restart_hear_caller(struct supervisor *supervisor, int socket);
void restart_hear_command(struct supervisor *supervisor);
void restart_hear_next(struct supervisor *supervisor);
/* The daemon has died. True if the next one has taken its place. */
bool restart_promote(struct supervisor *supervisor);
/* Tells the command, if a restart is under way. With 0, its program and options are kept. */
void restart_end(struct supervisor *supervisor, int code, const char *why);
