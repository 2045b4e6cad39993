#include "fuse/cli/base/watchdog.h"

#include <unistd.h>

#include "common/base/units.h"
#include "common/env/clock.h"
#include "common/env/thread.h"
#include "fuse/cli/base/cli.h"

static void *watch(void *context)
{
    struct watchdog *watchdog = context;
    uint64_t deadline_ms = clock_ms() + watchdog->timeout_ms;
    pthread_mutex_lock(&watchdog->lock);
    while (!watchdog->stopped) {
        if (clock_wait_until(&watchdog->changed, &watchdog->lock, deadline_ms))
            continue;
        cli_say(watchdog->program,
                "%s: no answer from the mount within %s; check its cluster with `gfsfs status`, or "
                "raise --timeout",
                watchdog->path, units_duration_text(watchdog->timeout_ms).text);
        _exit(EXIT_FAILED);
    }
    pthread_mutex_unlock(&watchdog->lock);
    return NULL;
}

void watchdog_start(struct watchdog *watchdog, const char *program, const char *path,
                    uint64_t timeout_ms)
{
    *watchdog = (struct watchdog){
        .program = program,
        .path = path,
        .timeout_ms = timeout_ms,
        .lock = PTHREAD_MUTEX_INITIALIZER,
        .changed = PTHREAD_COND_INITIALIZER,
    };
    if (timeout_ms > 0)
        thread_start(&watchdog->thread, watch, watchdog);
}

void watchdog_stop(struct watchdog *watchdog)
{
    if (watchdog->timeout_ms == 0)
        return;
    pthread_mutex_lock(&watchdog->lock);
    watchdog->stopped = true;
    pthread_cond_signal(&watchdog->changed);
    pthread_mutex_unlock(&watchdog->lock);
    pthread_join(watchdog->thread, NULL);
}
