/* A mount's daemon: its client, and what a supervisor and the kernel keep for its successor. See
 * docs/internals/restarts.md. */
#pragma once

#include "fuse/client/client.h"
#include "tests/simulator/checks/witness.h"

struct daemon;

/* A call that the kernel has for the daemon. */
struct served_call {
    jmp_buf again; /* first, so that it leads back here */
    struct daemon *daemon;
    struct call_memo *memo;
    GList link;
};

struct daemon *daemon_new(struct witness *witness, const struct client_settings *settings,
                          const char *path);
int daemon_start(struct daemon *daemon, uint64_t *root); /* one try */
int daemon_stop(struct daemon *daemon);

/* Yields `statement`, which alone may use the functions below this. If the daemon is replaced
 * meanwhile, it runs again from its start, in the successor. */
#define DAEMON_SERVE(daemon, caller, statement)                                                    \
    __extension__({                                                                                \
        struct served_call served;                                                                 \
        daemon_begin_call(daemon, &served);                                                        \
        (void)_setjmp(served.again);                                                               \
        int served_code = daemon_admit_call(&served, caller);                                      \
        daemon_end_call(&served, served_code < 0 ? served_code : (statement));                     \
    })
void daemon_begin_call(struct daemon *daemon, struct served_call *call);
int daemon_admit_call(struct served_call *call, const struct caller *caller);
int daemon_end_call(struct served_call *call, int code); /* returns `code` */

struct client *daemon_client(const struct daemon *daemon);
/* A number for the handle, which any successor knows. */
uint64_t daemon_give_handle(struct handle *handle);
struct handle *daemon_find_handle(const struct daemon *daemon, uint64_t number); /* or NULL */
bool daemon_has_abandoned(const struct daemon *daemon, uint64_t ino); /* an orphan, to the master */

/* These are not for a `statement`. */

/* A count over all daemons, which rises at least once for each that may have lost something. */
uint64_t daemon_losses(struct daemon *daemon);
/* For call_end. A successor has its predecessor's session, unless a call fails before it knows. */
uint64_t daemon_session(struct daemon *daemon, int code);

/* For faults. These return once the mount is served again, or has gone. */
void daemon_crash(struct node *mount);
void daemon_restart(struct node *mount);
