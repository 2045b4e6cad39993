/* Starting and ending threads. */
#pragma once

#include <pthread.h>
#include <stdbool.h>

/* For one that the program cannot do without. While the process may have no more threads, it logs
 * that and waits. */
void thread_start(pthread_t *thread, void *(*body)(void *), void *argument);

/* For threads that end by themselves: each joins the one that ended before it. Starts zeroed. */
struct thread_exits {
    bool any;
    pthread_t last;
};

/* The last thing that a thread does, with the mutex that guards `exits`, which this unlocks. */
void thread_exits_leave(struct thread_exits *exits, pthread_mutex_t *mutex);
void thread_exits_finish(struct thread_exits *exits); /* once all have left */
