/* Watches the calls on one mount, from its start to its end: that they return in time, that they
 * fail only for cause, and that what the mount has lost is reported. */
#pragma once

#include "tests/simulator/world/node.h"

struct witness {
    struct node *node;
    unsigned start; /* of the node's process */
    bool writebehind;
    uint64_t session;         /* as last seen */
    uint64_t session_seen;    /* when the call began that saw it */
    uint64_t session_changed; /* when; 0 if it never has */
    uint64_t last_failure;    /* of a call, with an error that reports a loss */
    GQueue calls;             /* under way */
    uint64_t loss_time;       /* when the latest change that is known to be lost was made */
    char *loss;
    GHashTable *unsynced; /* see unsynced.h */
};

struct call {
    struct witness *witness;
    char what[120];
    uint64_t began;
    /* Errors may stem from trouble as early as this, such as when the file was opened. */
    uint64_t exposed_since;
    bool waits_for_lock;
    bool needs_room;
    bool on_descriptor; /* so no name's state can explain an error */
    bool in_haste;      /* its caller has stopped waiting, which counts as -EAGAIN */
    bool under_quota;
    bool under_flags; /* chattr's, which come and go */
    bool moves_directory;
    bool stores; /* it only stores what earlier calls have accepted */
    GList link;
};

struct witness *witness_new(bool writebehind); /* for the caller's process */
bool witness_is_alive(const struct witness *witness);

void call_begin(struct call *call, struct witness *witness, const char *format, ...)
    __attribute__((format(printf, 3, 4)));
/* Returns `code`. It fails the run for an error that neither a name's state nor a fault explains.
 * `session` is the mount's now. */
int call_end(struct call *call, int code, uint64_t session);
/* Whether `code` leaves open if the call has taken effect, and may report an earlier loss. */
bool call_is_in_doubt(int code);

/* A reader has missed a change that the mount accepted at `time`, and had not made durable. Unless
 * the mount dies, some call on it must then fail. Takes `what`. */
void witness_note_loss(struct witness *witness, uint64_t time, char *what);
void witnesses_check_losses(void); /* once every mount has synced */

struct demand {
    const char *check;
    const struct node *excused; /* a mount, or NULL */
    bool locks_excused;         /* that mount keeps its session, and so its locks */
    bool room_excused;          /* the last room may be on a slow server, and come at its pace */
    bool fault_will_end;        /* so the run can go on after a stall, and fails at its end */
};

/* From now on, each call must return within trouble_recovery_time, or the check fails. */
void progress_demand(struct demand demand);
void progress_waive(void);
void progress_watch(void *unused); /* the body of a fiber */
