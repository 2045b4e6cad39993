/* What a mount's supervisor, its daemons and `gfsfs restart` tell each other, over Unix sockets of
 * type SOCK_SEQPACKET. The supervisor stays of the build that has mounted, so a later build may add
 * notes, but must keep these. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#include "common/base/error.h"

enum note_kind {
    /* To a daemon. */
    NOTE_JOB = 1, /* first. `number`: an enum daemon_job; `text`: the -o lists of restarts */
    NOTE_GO,      /* any predecessor has died. With /dev/fuse; `number`: an enum go */
    NOTE_LEAVE,   /* store everything within `number` ms, and exit without ending the mount */
    /* From a daemon. */
    NOTE_READY,   /* for NOTE_GO. The first daemon has completed `kernel_options` */
    NOTE_HOLDING, /* it has locked `alive` */
    NOTE_SERVING,
    NOTE_STAYING, /* it cannot leave: `number` is a code, and `text` says why */
    NOTE_ENDING,  /* it has closed /dev/fuse, and will have no successor */
    NOTE_FAILED,  /* as NOTE_STAYING, before it exits */
    /* Between a command and the supervisor. */
    NOTE_STATUS,  /* to whoever connects. `number`: the daemon's pid; `text`: as in mount_state */
    NOTE_RESTART, /* with the program. `number`: as in NOTE_LEAVE; `text`: a -o list */
    NOTE_OUTCOME, /* as NOTE_STAYING, or 0 */
};

enum daemon_job {
    DAEMON_JOB_MOUNT,
    DAEMON_JOB_RECOVER, /* with the options that were in force */
    DAEMON_JOB_RESTART, /* the predecessor is still running */
};

enum go {
    GO_ON,
    GO_WITHOUT_REQUESTS, /* those that were left may be what makes daemons crash */
};

enum {
    NOTE_TEXT_BYTES = 16384
};

struct note {
    uint32_t kind;
    int32_t number;
    char text[NOTE_TEXT_BYTES];
};

/* `text` may be NULL, and `fd` -1. It never waits. False if the other has gone. */
bool note_send(int socket, enum note_kind kind, int32_t number, const char *text, int fd);
/* False once the other has gone. If `fd` is not NULL, it gets a descriptor or -1. */
bool note_receive(int socket, struct note *note, int *fd);
