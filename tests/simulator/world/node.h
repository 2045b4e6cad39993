/* A machine, with its clock, its disk and the one process that it runs. */
#pragma once

#include <glib.h>

#include "tests/simulator/world/fiber.h"

#define CONFIGURATION_PATH "/etc/gfsfs.yaml"

enum {
    NODES_MAX = 32
};

enum node_role {
    NODE_MASTER = 1,
    NODE_CHUNKSERVER = 2,
    NODE_MOUNT = 4,
    NODE_ETCD = 8,
    NODE_OBSERVER = 16, /* runs the simulation and its checks; no fault strikes it */
    NODE_MEMBERS = NODE_MASTER | NODE_CHUNKSERVER | NODE_MOUNT | NODE_ETCD,
};

struct node_clock {
    uint64_t set_at, reading; /* the monotonic clock showed `reading` at the true time `set_at` */
    int64_t drift_ppm;
    int64_t wall_offset;
};

struct node {
    char *name; /* also its address */
    unsigned index;
    enum node_role role;
    int (*main)(struct node *node);
    void *program; /* for `main` */
    struct node_clock clock;
    struct drive *drive;
    const char *configuration; /* the text of a server's file, on a disk that never fails */
    bool has_damaged_chunks;   /* its disk has failed or rotted */
    bool has_lost_power;
    unsigned holds;          /* while there are any, the process is not started again */
    unsigned outages;        /* while there are any, the machine answers nothing */
    struct waiters stirring; /* woken when it sends, or flushes: a good moment for a fault */

    /* Of the process. */
    bool running;
    unsigned starts;
    GQueue fibers;
    unsigned pauses;
    struct waiters paused;
    bool may_exit;       /* its disk has given it cause */
    bool terminated;     /* it has been sent SIGTERM */
    bool awaits_signals; /* it has got that far */
    bool hung_up;        /* a SIGHUP is pending */
    struct waiters signalled;
};

/* Named `kind` and a number. It starts held, and from node_release on, its process is started
 * whenever it is not running, as a service manager would do. */
struct node *node_new(const char *kind, enum node_role role, int (*main)(struct node *),
                      void *program);
struct node *node_current(void);
struct node *node_named(const char *address); /* NAME[:PORT]; NULL if there is none */

/* `roles` is a set of enum node_role. */
struct node *node_next(const struct node *after, unsigned roles);
#define FOR_EACH_NODE(each, roles)                                                                 \
    for (struct node *each = node_next(NULL, roles); each; each = node_next(each, roles))
unsigned node_count(unsigned roles);
struct node *node_draw(unsigned roles);          /* NULL if there is none */
const char *node_role_name(enum node_role role); /* of a member */

void node_hold(struct node *node);
void node_release(struct node *node);
void node_terminate(struct node *node);
void node_hang_up(struct node *node);
void node_kill(struct node *node);
void node_cut_power(struct node *node); /* and holds it */
void node_restore_power(struct node *node);
void node_pause(struct node *node);
void node_resume(struct node *node);
_Noreturn void node_exit(int status); /* of the caller's process */

uint64_t node_clock_read(const struct node *node);
uint64_t node_clock_until(const struct node *node, uint64_t duration); /* as a true time */
void node_clock_drift(struct node *node, int64_t drift_ppm);
