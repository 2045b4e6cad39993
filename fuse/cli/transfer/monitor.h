/* The thread that watches a transfer: it takes signals, and draws the progress bar. */
#pragma once

#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

struct monitor {
    /* Anyone adds to these. Holes do not count. */
    _Atomic uint64_t total; /* bytes to move; 0 if that is not known */
    _Atomic uint64_t moved;
    _Atomic uint64_t checked; /* read back after an upload */
    _Atomic uint64_t files;

    bool draws, reads_back;
    atomic_int signal; /* the one that asked us to stop */
    sigset_t taken, old_mask;
    struct sigaction old_sigpipe;
    pthread_t owner, thread;
    int signal_fd, end_fd;
    uint64_t began_ms;
    pthread_mutex_t terminal; /* guards `drawn`, and standard error */
    bool drawn;
};

/* Before any other thread starts. After SIGINT, SIGTERM or SIGHUP, blocking calls of this thread
 * fail with EINTR. A second such signal ends the process at once. */
void monitor_start(struct monitor *monitor, bool draws, bool reads_back);
/* If a signal came, or with `broken_pipe`, the process dies of it here, as a shell expects. */
void monitor_stop(struct monitor *monitor, bool broken_pipe);

bool monitor_is_interrupted(struct monitor *monitor);

/* As cli_say, but clear of the bar. */
void monitor_say(struct monitor *monitor, const char *program, const char *message);
