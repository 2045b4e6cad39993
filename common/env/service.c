#include "common/env/service.h"

#include <glib.h>
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <systemd/sd-daemon.h>

#include "common/env/clock.h"
#include "common/env/file_limit.h"
#include "common/env/log_file.h"

enum {
    READINESS_CHECK_NS = 50 * 1000 * 1000
};

static sigset_t stop_signals(void)
{
    sigset_t signals;
    sigemptyset(&signals);
    sigaddset(&signals, SIGTERM);
    sigaddset(&signals, SIGINT);
    return signals;
}

static sigset_t all_signals(void)
{
    sigset_t signals = stop_signals();
    sigaddset(&signals, SIGHUP);
    return signals;
}

int service_begin(const char *program, const struct service_settings *settings, struct error *error)
{
    int code = settings->log_file ? log_file_open(settings->log_file, error) : 0;
    log_open(program, settings->log_level,
             settings->log_file ? LOG_TARGET_STDERR : settings->log_target);

    sigset_t signals = all_signals();
    pthread_sigmask(SIG_BLOCK, &signals, NULL);
    signal(SIGPIPE, SIG_IGN);
    signal(SIGXFSZ, SIG_IGN);
    file_limit_raise();
    return code;
}

static void reload(const struct service_settings *settings)
{
    struct error error;
    if (settings->log_file && log_file_open(settings->log_file, &error) < 0)
        log_error("%s", error.message);
    configuration_reload(settings->configuration, NULL);
    log_set_level(settings->log_level);
}

/* Returns a stop signal; or 0 after SIGHUP, or once `timeout` is over, which may be NULL. */
static int take_signal(const struct service_settings *settings, const struct timespec *timeout)
{
    sigset_t signals = all_signals();
    int received = sigtimedwait(&signals, NULL, timeout);
    if (received == SIGHUP)
        reload(settings);
    return received == SIGHUP ? 0 : MAX(received, 0);
}

/* The file appears whole, so whoever waits for it never reads half an address. */
static int write_address(const char *path, const char *address, struct error *error)
{
    g_autofree char *line = g_strconcat(address, "\n", NULL);
    g_autoptr(GError) failure = NULL;
    if (!g_file_set_contents_full(path, line, -1, G_FILE_SET_CONTENTS_CONSISTENT, 0644, &failure))
        return error_set(error, -EIO, "cannot write the address file: %s", failure->message);
    return 0;
}

/* Returns 0 once the server is ready, a stop signal that came first, or a negative errno. */
static int await_readiness(const struct service_settings *settings,
                           const struct service_readiness *readiness, struct error *error)
{
    uint64_t began_ms = clock_ms();
    struct error obstacle, told = {0};
    int code;
    while ((code = readiness->check(readiness->context, &obstacle)) < 0) {
        if (strcmp(obstacle.message, told.message) != 0) {
            g_autoptr(GString) line = g_string_new("STATUS=Not ready: ");
            log_escape(line, obstacle.message);
            sd_notify(0, line->str);
            told = obstacle;
        }
        if (readiness->patience_ms && clock_ms() - began_ms >= readiness->patience_ms)
            return error_set(error, code, "cannot start: %s", obstacle.message);
        int received = take_signal(settings, &(struct timespec){.tv_nsec = READINESS_CHECK_NS});
        if (received > 0)
            return received;
    }
    return 0;
}

static int await_signal(const struct service_settings *settings, bool (*wants_break)(void *context),
                        void *context)
{
    int received;
    do
        received = take_signal(settings, wants_break ? &(struct timespec){.tv_sec = 1} : NULL);
    while (received == 0 && !(wants_break && wants_break(context)));
    return received;
}

static int run(const struct service_settings *settings, const char *address,
               const struct service_readiness *readiness, bool (*wants_break)(void *context),
               void *context, struct error *error)
{
    log_info("version " GFSFS_VERSION " is listening on %s", address);
    if (settings->address_file) {
        int code = write_address(settings->address_file, address, error);
        if (code < 0)
            return code;
    }

    int received =
        readiness && getenv("NOTIFY_SOCKET") ? await_readiness(settings, readiness, error) : 0;
    if (received < 0)
        return received;
    if (received == 0) {
        sd_notifyf(0, "READY=1\nSTATUS=Serving on %s", address);
        received = await_signal(settings, wants_break, context);
    }
    if (received == 0)
        return SERVICE_BREAK;
    sd_notify(0, "STOPPING=1\nSTATUS=");
    log_info("stopping on %s", received == SIGTERM ? "SIGTERM" : "SIGINT");
    return 0;
}

int service_run_when(const struct service_settings *settings, const char *address,
                     const struct service_readiness *readiness, struct error *error)
{
    return run(settings, address, readiness, NULL, NULL, error);
}

int service_run(const struct service_settings *settings, const char *address, struct error *error)
{
    return run(settings, address, NULL, NULL, NULL, error);
}

int service_run_until(const struct service_settings *settings, const char *address,
                      bool (*wants_break)(void *context), void *context, struct error *error)
{
    return run(settings, address, NULL, wants_break, context, error);
}

bool service_is_told_to_stop(void)
{
    sigset_t signals = stop_signals();
    return sigtimedwait(&signals, NULL, &(struct timespec){0}) > 0;
}
