#include "master/tasks/retention.h"

#include "common/env/clock.h"
#include "common/env/thread.h"
#include "master/leases/sessions.h"
#include "master/tasks/history_caps.h"
#include "master/tasks/hold_expiry.h"
#include "master/tasks/quota_watch.h"
#include "master/tasks/scheduler.h"
#include "master/tasks/snapshot_tasks.h"
#include "master/tasks/spreading.h"
#include "master/tasks/timekeeping.h"
#include "master/tasks/token_expiry.h"
#include "master/tasks/trash_expiry.h"

enum {
    IDLE_MS = 200,
    OWNERS_CHECK_MS = 1000,
};

struct retention {
    const struct task_context *context;
    struct trash_expiry *expiry;
    struct scheduler *scheduler;
    struct quota_watch *quotas;
    struct history_caps *caps;
    struct spreading spreading;
    uint64_t owners_due_ms;
    pthread_t thread;
    bool running;
};

/* While there is more to do it rests as long as it has worked, which leaves others half of the
 * commits at least. */
static void *run(void *argument)
{
    struct retention *retention = argument;
    for (uint64_t rest_ms = 0;
         sessions_rest(retention->context->sessions, clock_ms() + rest_ms, false);) {
        uint64_t began_ms = clock_ms();
        timekeeping_step(retention->context);
        hold_expiry_step(retention->context);
        bool more = trash_expiry_step(retention->expiry);
        scheduler_step(retention->scheduler);
        more |= snapshot_tasks_step(retention->context);
        more |= quota_watch_step(retention->quotas);
        more |= history_caps_step(retention->caps);
        more |= spreading_step(&retention->spreading, retention->context);
        if (began_ms >= retention->owners_due_ms) {
            token_expiry_end_sessions(retention->context->sessions, retention->context->committer,
                                      NULL);
            retention->owners_due_ms = began_ms + OWNERS_CHECK_MS;
        }
        uint64_t took_ms = clock_ms() - began_ms;
        rest_ms = more ? MIN(took_ms, IDLE_MS) : IDLE_MS;
    }
    return NULL;
}

struct retention *retention_new(const struct task_context *context)
{
    struct retention *retention = g_new0(struct retention, 1);
    retention->context = context;
    retention->expiry = trash_expiry_new(context);
    retention->scheduler = scheduler_new(context);
    retention->quotas = quota_watch_new(context);
    retention->caps = history_caps_new(context);
    return retention;
}

void retention_start(struct retention *retention)
{
    thread_start(&retention->thread, run, retention);
    retention->running = true;
}

void retention_join(struct retention *retention)
{
    if (retention->running)
        pthread_join(retention->thread, NULL);
    retention->running = false;
}

void retention_free(struct retention *retention)
{
    if (!retention)
        return;
    history_caps_free(retention->caps);
    quota_watch_free(retention->quotas);
    scheduler_free(retention->scheduler);
    trash_expiry_free(retention->expiry);
    g_free(retention);
}
