/* The scheduler. Every thread of the product is a fiber, and one runs at a time, until it waits or
 * is preempted. The dice choose the next. When all wait, time jumps to the first timeout. */
#pragma once

#include <setjmp.h>
#include <stdbool.h>

#include "tests/simulator/world/now.h"

struct fiber;
struct node;

/* Zeroed, it is empty. It is small enough to live inside a pthread_mutex_t. */
struct waiters {
    struct fiber *first, *last;
};

struct fiber *fiber_start(struct node *node, void (*body)(void *), void *argument);
struct fiber *fiber_current(void);
struct node *fiber_node(const struct fiber *fiber);
uint64_t fiber_birth(const struct fiber *fiber); /* a time, which no other fiber shares */

/* False if `until` came first. */
bool fiber_wait(struct waiters *waiters, uint64_t until);
void fiber_wake_one(struct waiters *waiters); /* any of them */
void fiber_wake_all(struct waiters *waiters);
void fiber_sleep(uint64_t duration);
void fiber_hurry(struct fiber *fiber, uint64_t until); /* brings the end of its wait forward */
void fiber_preempt(void); /* may let others run, or take the processor away for a while */

/* Ends them where they stand. If the caller is among them, it ends at its next wait. */
void fibers_kill(struct node *node);

/* On a mount's machine, the programs outlive the daemon's process. That has threads of its own, and
 * a program runs its code during a call. */
void fiber_start_thread(struct node *node, void (*body)(void *), void *argument);
void fiber_set_call(jmp_buf *call); /* NULL once it is over */
jmp_buf *fiber_call(void);
/* As fibers_kill, for the threads. Each program that is in a call jumps to that. */
void fibers_kill_threads(struct node *node);

void fibers_note_stacks(void); /* slow; without it, the next prints nothing */
void fibers_print_stacks(struct node *node);

_Noreturn void fibers_run(void);
