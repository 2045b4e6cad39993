/* What a process learns of itself and its machine, its signals, its log and its end. */
#include <signal.h>
#include <stdio.h>
#include <sys/resource.h>
#include <unistd.h>

#include "common/base/log.h"
#include "tests/simulator/system/own.h"
#include "tests/simulator/world/node.h"
#include "tests/simulator/world/trace.h"

OWN_AS_NOTHING(geteuid)
OWN_AS_NOTHING(getegid)
OWN_AS_NOTHING(setpriority)
OWN_AS_NOTHING(syscall) /* only for the priority of I/O */
OWN_AS_NOTHING(setrlimit64)
OWN_AS_NOTHING(pthread_sigmask)
OWN_AS_NOTHING(sd_notify)
OWN_AS_NOTHING(sd_notifyf)
OWN_AS_NOTHING(log_open)

void *OWN(signal)(void)
{
    return NULL;
}
OWN_ALSO(getenv, signal);

/* The product copes without these. */
int OWN(getifaddrs)(void)
{
    return (int)own_result(-ENOSYS);
}
OWN_ALSO(getloadavg, getifaddrs);
OWN_ALSO(uname, getifaddrs);
OWN_ALSO(getsockname, getifaddrs);
OWN_ALSO(shutdown, getifaddrs);

int OWN(getrlimit64)(int resource, struct rlimit *limit)
{
    *limit = (struct rlimit){4096, 4096};
    return 0;
}

pid_t OWN(getpid)(void)
{
    return (pid_t)(100 + node_current()->starts);
}
OWN_ALSO(gettid, getpid);

guint OWN(g_get_num_processors)(void)
{
    return 4;
}

const char *OWN(g_get_host_name)(void)
{
    return node_current()->name;
}

int OWN(gethostname)(char *name, size_t room)
{
    g_strlcpy(name, node_current()->name, room);
    return 0;
}

const char *OWN(g_get_home_dir)(void)
{
    return "/root";
}
OWN_ALSO(g_get_user_config_dir, g_get_home_dir);

int OWN(kill)(pid_t pid, int signal)
{
    REQUIRE(pid == OWN(getpid)() && signal == SIGTERM, "unsupported", "signal %d", signal);
    node_terminate(node_current());
    return 0;
}

int OWN(sigtimedwait)(const sigset_t *signals, siginfo_t *info, const struct timespec *timeout)
{
    struct node *node = node_current();
    uint64_t until =
        timeout ? node_clock_until(node, timeout->tv_sec * SECOND + timeout->tv_nsec) : NEVER;
    node->awaits_signals = true;
    bool takes_hang_up = sigismember(signals, SIGHUP);
    if (!node->terminated && !(takes_hang_up && node->hung_up))
        fiber_wait(&node->signalled, until);
    if (!node->terminated && takes_hang_up && node->hung_up) {
        node->hung_up = false;
        return SIGHUP;
    }
    return node->terminated ? SIGTERM : (int)own_result(-EAGAIN);
}

int OWN(sigwait)(const sigset_t *signals, int *received)
{
    *received = OWN(sigtimedwait)(signals, NULL, NULL);
    return 0;
}

void OWN(_exit)(int status)
{
    node_exit(status);
}

void OWN(error_abort)(const char *condition, const char *file, int line)
{
    run_fail("invariant", "%s: %s:%d: %s", node_current() ? node_current()->name : "the simulator",
             file, line, condition);
}

void OWN(log_write)(enum log_level level, const char *format, ...)
{
    static const char *const names[] = {"error: ", "warning: ", "", "debug: "};
    int own_errno = errno;
    va_list arguments;
    va_start(arguments, format);
    g_autofree char *text = g_strdup_vprintf(format, arguments);
    va_end(arguments);
    trace(level == LOG_LEVEL_DEBUG ? TRACE_PACKET : TRACE_LOG, "%s%s", names[level], text);
    errno = own_errno;
}
