/* What a mount's supervisor holds for its daemons: a few files in memory, which each daemon finds
 * at the same descriptors. */
#pragma once

#include <limits.h>
#include <pthread.h>

#include "common/rpc/keyring_shelf.h"
#include "common/wire/messages.h"
#include "fuse/client/core/ledger.h"
#include "fuse/mount/supervision/notes.h"

enum state_fd {
    STATE_FD_NOTES = 3, /* the socket to the supervisor */
    STATE_FD_STATE,     /* struct mount_state */
    STATE_FD_SLOTS,
    STATE_FD_CLIENT, /* the ledgers of the client and of the kernel cache */
    STATE_FD_INODES,
    STATE_FD_SPILL, /* unless there is none */
    STATE_FD_END,
};

/* Its layout is part of LEDGER_FORMAT. */
struct mount_state {
    uint32_t format;
    /* A robust mutex, which the main thread of the serving daemon holds. No other sign of its death
     * will do: a thread that has been killed in a notification stays, and with it the process and
     * its descriptors, until a successor has answered the request that it waits for. */
    pthread_mutex_t alive;

    /* From the supervisor. */
    char mountpoint[PATH_MAX];
    char folder[PATH_MAX]; /* that relative paths in the options start from */
    char source[PATH_MAX];
    char kernel_options[2 * PATH_MAX]; /* for libfuse. The first daemon completes them. */
    uint64_t flags;                    /* MS_* */
    bool has_spill;
    uint64_t device; /* once it is mounted */

    /* From the first daemon. */
    uint64_t root;
    struct warrant warrant;
    bool maps_direct_io;
    uint64_t init[32]; /* the kernel's INIT */

    /* From each daemon: its version, and then a line NAME=VALUE for each option in force. */
    char descriptions[2][NOTE_TEXT_BYTES];
    _Atomic uint32_t described;       /* which of those is whole */
    struct keyring_shelf credentials; /* that the session belongs to */
};

/* NULL on failure. */
struct mount_state *mount_state_map(int fd, struct error *error);
void mount_state_unmap(struct mount_state *state);

const char *mount_state_description(const struct mount_state *state);
void mount_state_describe(struct mount_state *state, const char *description);

/* A ledger's memory in the file `fd`. */
struct ledger_memory mount_state_ledger(enum state_fd fd);
