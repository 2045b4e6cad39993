#include "common/service.h"

#include <glib.h>
#include <pthread.h>
#include <signal.h>
#include <sys/resource.h>

static sigset_t stop_signals(void)
{
    sigset_t signals;
    sigemptyset(&signals);
    sigaddset(&signals, SIGTERM);
    sigaddset(&signals, SIGINT);
    return signals;
}

void service_begin(const char *program, const struct service_settings *settings)
{
    log_open(program, settings->log_level, settings->log_target);

    sigset_t signals = stop_signals();
    pthread_sigmask(SIG_BLOCK, &signals, NULL);
    signal(SIGPIPE, SIG_IGN);
    signal(SIGXFSZ, SIG_IGN);

    struct rlimit files;
    if (getrlimit(RLIMIT_NOFILE, &files) == 0) {
        files.rlim_cur = files.rlim_max;
        if (setrlimit(RLIMIT_NOFILE, &files) < 0)
            log_debug("cannot raise the limit on open files: %s", g_strerror(errno));
    }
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

int service_run(const struct service_settings *settings, const char *address, struct error *error)
{
    log_info("version " GFSFS_VERSION " is listening on %s", address);
    if (settings->address_file) {
        int code = write_address(settings->address_file, address, error);
        if (code < 0)
            return code;
    }

    sigset_t signals = stop_signals();
    int received = 0;
    INVARIANT(sigwait(&signals, &received) == 0);
    log_info("stopping on %s", received == SIGTERM ? "SIGTERM" : "SIGINT");
    return 0;
}
