/* Bounds system calls on a mount, which wait for as long as its cluster is away. */
#pragma once

#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>

struct watchdog {
    const char *program;
    const char *path;
    uint64_t timeout_ms;
    pthread_t thread;
    pthread_mutex_t lock;
    pthread_cond_t changed;
    bool stopped; /* guarded by `lock` */
};

/* Unless it is stopped within `timeout_ms`, says that `path` does not answer, and ends the process
 * with EXIT_FAILED: nothing less frees a call that is inside a mount. 0 waits for ever. */
void watchdog_start(struct watchdog *watchdog, const char *program, const char *path,
                    uint64_t timeout_ms);
void watchdog_stop(struct watchdog *watchdog);
