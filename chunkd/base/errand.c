#include "chunkd/base/errand.h"

#include <glib.h>

#include "chunkd/base/wakeup.h"
#include "common/env/thread.h"

struct errand {
    void (*work)(void *context);
    void *context;
    pthread_t thread;
    struct wakeup ended; /* stopped once it has */
};

static void clear(void *errand)
{
    wakeup_destroy(&((struct errand *)errand)->ended);
}

static void *run(void *context)
{
    struct errand *errand = context;
    errand->work(errand->context);
    wakeup_stop(&errand->ended);
    g_atomic_rc_box_release_full(errand, clear);
    return NULL;
}

struct errand *errand_start(void (*work)(void *context), void *context)
{
    struct errand *errand = g_atomic_rc_box_new(struct errand);
    *errand = (struct errand){.work = work, .context = context};
    wakeup_init(&errand->ended);
    thread_start(&errand->thread, run, g_atomic_rc_box_acquire(errand));
    return errand;
}

bool errand_wait(struct errand *errand, uint64_t until_ms)
{
    return !wakeup_sleep(&errand->ended, until_ms);
}

void errand_release(struct errand *errand)
{
    if (errand->ended.stopped)
        pthread_join(errand->thread, NULL);
    else
        pthread_detach(errand->thread);
    g_atomic_rc_box_release_full(errand, clear);
}
