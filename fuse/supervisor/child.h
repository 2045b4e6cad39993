/* One daemon, as its supervisor sees it. */
#pragma once

#include <sys/types.h>

#include "fuse/mount/supervision/state.h"

struct child {
    pid_t pid;  /* 0 if there is none; the rest then means nothing */
    int socket; /* ends when it dies, even if the process lingers */
    bool ready, started, serving, leaving, ending; /* as its notes and ours have said */
    struct error failure;                          /* from NOTE_FAILED... */
    int code;                                      /* ...or 0 */
    bool watched;
    pthread_t watcher;
    struct mount_state *state;
};

struct child_plan {
    int program; /* open on the executable */
    char *const *words;
    const int *files; /* by enum state_fd, from STATE_FD_STATE on; -1 for none */
    struct mount_state *state;
    enum daemon_job job;
    const char *lists;
};

int child_start(struct child *child, const struct child_plan *plan, struct error *error);
/* Call at NOTE_HOLDING. From then on it must not move. */
void child_watch(struct child *child);
/* For one that has died, or that has not had NOTE_GO and is killed here. Returns its wait status;
 * or -1 if it lingers, unless it is `awaited`. Whoever reaps the other children gets that one
 * later. */
int child_end(struct child *child, bool awaited);
