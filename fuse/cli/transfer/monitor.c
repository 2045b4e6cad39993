#include "fuse/cli/transfer/monitor.h"

#include <inttypes.h>
#include <poll.h>
#include <stdio.h>
#include <sys/eventfd.h>
#include <sys/ioctl.h>
#include <sys/signalfd.h>
#include <unistd.h>

#include "common/base/units.h"
#include "common/env/clock.h"
#include "common/env/thread.h"
#include "fuse/cli/base/cli.h"

enum {
    TICK_MS = 100,
    BAR_WIDTH = 20,
    USUAL_COLUMNS = 80
};

static const int stop_signals[] = {SIGINT, SIGTERM, SIGHUP};

static void describe(const struct monitor *monitor, GString *line)
{
    uint64_t moved = monitor->moved, checked = monitor->checked, total = monitor->total;
    uint64_t files = monitor->files;
    double seconds = (double)MAX(clock_ms() - monitor->began_ms, 1) / 1000;
    double done = 0;
    if (total > 0) {
        total = MAX(total, moved);
        done = MIN((double)(moved + checked) / (double)total / (monitor->reads_back ? 2 : 1), 1);
        g_string_append_printf(line, "%3d%% [", (int)(done * 100));
        for (int i = 0; i < BAR_WIDTH; i++)
            g_string_append_c(line, i < (int)(done * BAR_WIDTH) ? '=' : ' ');
        g_string_append(line, "] ");
    }
    g_string_append(line, units_size_rounded(moved).text);
    if (total > 0)
        g_string_append_printf(line, " of %s", units_size_rounded(total).text);
    if (checked > 0 && moved == total)
        g_string_append(line, ", verifying");
    else
        g_string_append_printf(line, ", %s/s",
                               units_size_rounded((uint64_t)((double)moved / seconds)).text);
    if (files > 1)
        g_string_append_printf(line, ", %" PRIu64 " files", files);
    if (done > 0.01 && seconds > 1) {
        unsigned left = (unsigned)(seconds / done - seconds);
        g_string_append_printf(line, ", %u:%02u left", left / 60, left % 60);
    }
}

static void draw(struct monitor *monitor)
{
    g_autoptr(GString) line = g_string_new(NULL);
    describe(monitor, line);
    struct winsize window = {0};
    ioctl(STDERR_FILENO, TIOCGWINSZ, &window);
    g_string_truncate(line, (gsize)(window.ws_col ? window.ws_col : USUAL_COLUMNS) - 1);
    pthread_mutex_lock(&monitor->terminal);
    fprintf(stderr, "\r%s\033[K", line->str);
    monitor->drawn = true;
    pthread_mutex_unlock(&monitor->terminal);
}

static void erase(struct monitor *monitor)
{
    if (monitor->drawn)
        fputs("\r\033[K", stderr);
    monitor->drawn = false;
}

void monitor_say(struct monitor *monitor, const char *program, const char *message)
{
    pthread_mutex_lock(&monitor->terminal);
    erase(monitor);
    cli_say(program, "%s", message);
    pthread_mutex_unlock(&monitor->terminal);
}

static int pending_signal(const struct monitor *monitor)
{
    sigset_t pending;
    sigpending(&pending);
    for (size_t i = 0; i < G_N_ELEMENTS(stop_signals); i++)
        if (sigismember(&monitor->taken, stop_signals[i]) && sigismember(&pending, stop_signals[i]))
            return stop_signals[i];
    return 0;
}

/* A signal is noted before it is taken, so there is no moment at which it shows in neither place.
 * Ctrl-C also ends the program that feeds us, and that end of input must not pass for a real one.
 */
bool monitor_is_interrupted(struct monitor *monitor)
{
    return pending_signal(monitor) != 0 || monitor->signal != 0;
}

static void *watch(void *context)
{
    struct monitor *monitor = context;
    struct pollfd events[] = {{monitor->end_fd, POLLIN, 0}, {monitor->signal_fd, POLLIN, 0}};
    while (poll(events, G_N_ELEMENTS(events), TICK_MS) <= 0 || !events[0].revents) {
        int number = pending_signal(monitor);
        if (number != 0) {
            monitor->signal = number;
            struct signalfd_siginfo taken;
            INVARIANT(read(monitor->signal_fd, &taken, sizeof taken) == sizeof taken);
            pthread_sigmask(SIG_UNBLOCK, &monitor->taken, NULL);
        }
        if (monitor->signal != 0)
            pthread_kill(monitor->owner, SIGURG);
        else if (monitor->draws)
            draw(monitor);
    }
    return NULL;
}

static void interrupt_call(int number)
{
    (void)number;
}

void monitor_start(struct monitor *monitor, bool draws, bool reads_back)
{
    *monitor = (struct monitor){.draws = draws,
                                .reads_back = reads_back,
                                .owner = pthread_self(),
                                .began_ms = clock_ms(),
                                .terminal = PTHREAD_MUTEX_INITIALIZER};
    sigemptyset(&monitor->taken);
    for (size_t i = 0; i < G_N_ELEMENTS(stop_signals); i++) {
        struct sigaction action;
        /* As under nohup, one that is ignored stays so. */
        if (sigaction(stop_signals[i], NULL, &action) == 0 && action.sa_handler != SIG_IGN)
            sigaddset(&monitor->taken, stop_signals[i]);
    }
    pthread_sigmask(SIG_BLOCK, &monitor->taken, &monitor->old_mask);
    sigaction(SIGPIPE, &(struct sigaction){.sa_handler = SIG_IGN}, &monitor->old_sigpipe);
    sigaction(SIGXFSZ, &(struct sigaction){.sa_handler = SIG_IGN}, NULL);
    sigaction(SIGURG, &(struct sigaction){.sa_handler = interrupt_call}, NULL);
    monitor->signal_fd = signalfd(-1, &monitor->taken, SFD_CLOEXEC);
    monitor->end_fd = eventfd(0, EFD_CLOEXEC);
    INVARIANT(monitor->signal_fd >= 0 && monitor->end_fd >= 0);
    thread_start(&monitor->thread, watch, monitor);
}

void monitor_stop(struct monitor *monitor, bool broken_pipe)
{
    INVARIANT(eventfd_write(monitor->end_fd, 1) == 0);
    pthread_join(monitor->thread, NULL);
    close(monitor->signal_fd);
    close(monitor->end_fd);
    erase(monitor);
    sigaction(SIGPIPE, &monitor->old_sigpipe, NULL);
    pthread_sigmask(SIG_SETMASK, &monitor->old_mask, NULL);
    if (monitor->signal != 0 || broken_pipe)
        raise(monitor->signal != 0 ? monitor->signal : SIGPIPE);
}
