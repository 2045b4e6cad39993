/* The kinds of fault. Each is a function that runs on a fiber of the observer: it chooses a victim,
 * does its harm, calls fault_last, and undoes what can be undone. Any number may overlap. */
#pragma once

#include "tests/simulator/checks/trouble.h"
#include "tests/simulator/world/dice.h"
#include "tests/simulator/world/node.h"
#include "tests/simulator/world/trace.h"

/* Each becomes the knob fault.NAME, and the function fault_NAME. */
#define FAULT_KINDS(KIND)                                                                          \
    KIND(loss)                                                                                     \
    KIND(delay)                                                                                    \
    KIND(duplicates)                                                                               \
    KIND(cut)                                                                                      \
    KIND(isolation)                                                                                \
    KIND(split)                                                                                    \
    KIND(crash)                                                                                    \
    KIND(restart)                                                                                  \
    KIND(daemon_crash)                                                                             \
    KIND(daemon_restart)                                                                           \
    KIND(pause)                                                                                    \
    KIND(power_cut)                                                                                \
    KIND(shared_host)                                                                              \
    KIND(blackout)                                                                                 \
    KIND(eviction)                                                                                 \
    KIND(drain)                                                                                    \
    KIND(maintenance)                                                                              \
    KIND(disk_swap)                                                                                \
    KIND(new_keys)                                                                                 \
    KIND(reload)                                                                                   \
    KIND(old_store)                                                                                \
    KIND(store_rot)                                                                                \
    KIND(handover)                                                                                 \
    KIND(slow_disk) KIND(full_disk) KIND(failing_disk) KIND(rot) KIND(drift) KIND(clock_jump)

#define DECLARE_FAULT(name) void fault_##name(void);
FAULT_KINDS(DECLARE_FAULT)

/* In some runs, from the start: the mounts' clocks are as slow as they may be, and the others' as
 * fast. Drifts that are drawn are seldom so far apart. */
void clocks_skew(void);

/* A storm may have kept an order from being cancelled, or have delivered it late. */
void orders_cancel(void);

/* Once the faults have stopped, these put every disk back in use, and hand out new credentials. */
void disk_swaps_cancel(void);
void new_keys_hand_out(void);
/* Once the cluster has healed, each order that the run has given must work to its end. */
void disk_swaps_conclude(void);
void new_keys_conclude(void);
void reloads_conclude(void);

/* One of those roles. Each role is as likely as the next, and the leader more than a standby. */
struct node *fault_victim(unsigned roles);
/* Waits a little for the victim to send or flush something, since that is when a fault hurts. */
void fault_aim(struct node *victim);
/* Traces the fault, and returns when its time is up. */
void fault_last(const char *format, ...) __attribute__((format(printf, 1, 2)));

/* Adds `amount` to the cuts, or else the rejects, from `node` to those roles and back. */
struct severance {
    struct node *node;
    unsigned roles;
    bool outward, inward, rejects;
    const struct node *only; /* of those roles; NULL for all */
};
void severance_apply(const struct severance *severance, int amount);
