/* What the two servers share as processes: signals, limits and saying that they are ready. */
#pragma once

#include "common/base/configuration.h"
#include "common/base/log.h"

struct service_settings {
    enum log_level log_level;
    enum log_target log_target;
    const char *log_file;
    const char *address_file;            /* gets HOST:PORT once the server listens */
    struct configuration *configuration; /* no option: what SIGHUP reloads */
};

/* The rows for a `struct service_settings service` in the settings struct `type`. */
// clang-format off
#define SERVICE_OPTIONS(type) \
    {"log_level", OPTION_CHOICE, offsetof(type, service.log_level), "info", \
     .help = "the least that is logged", .choices = "error|warning|info|debug", .live = true}, \
    {"log_target", OPTION_CHOICE, offsetof(type, service.log_target), "stderr", \
     .help = "where the log goes", .choices = "stderr|syslog"}, \
    {"log_file", OPTION_TEXT, offsetof(type, service.log_file), NULL, \
     .help = "log here instead; SIGHUP opens it again", .value = "FILE"}, \
    {"address_file", OPTION_TEXT, offsetof(type, service.address_file), NULL, \
     .help = "write HOST:PORT here once listening", .value = "FILE"}
// clang-format on

/* Before any thread starts: opens the log, blocks SIGTERM, SIGINT and SIGHUP, ignores SIGPIPE and
 * SIGXFSZ, and raises the limit on open files. */
int service_begin(const char *program, const struct service_settings *settings,
                  struct error *error);

/* For a server that listens before it can serve. It matters only under a service manager. */
struct service_readiness {
    /* 0 once the server serves; until then a negative errno, with what it is waiting for. */
    int (*check)(void *context, struct error *obstacle);
    void *context;
    uint64_t patience_ms; /* after which the start has failed; 0 for no limit */
};

/* Announces `address`, tells the service manager, if any, once the server is ready, and returns
 * when SIGTERM or SIGINT arrives. Meanwhile each SIGHUP reopens the log and reloads the
 * configuration, on this thread. A NULL `readiness` means that it is ready now. */
int service_run_when(const struct service_settings *settings, const char *address,
                     const struct service_readiness *readiness, struct error *error);
int service_run(const struct service_settings *settings, const char *address, struct error *error);

enum {
    SERVICE_BREAK = 1
};

/* As service_run, but it asks `wants_break` every second, and then returns SERVICE_BREAK. */
int service_run_until(const struct service_settings *settings, const char *address,
                      bool (*wants_break)(void *context), void *context, struct error *error);
/* For work outside those: whether SIGTERM or SIGINT has arrived. It says so only once. */
bool service_is_told_to_stop(void);
