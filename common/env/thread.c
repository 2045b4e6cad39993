#include "common/env/thread.h"

#include <glib.h>

#include "common/base/log.h"
#include "common/env/caller.h"

void thread_start(pthread_t *thread, void *(*body)(void *), void *argument)
{
    struct backoff backoff = {0};
    for (int failure; (failure = pthread_create(thread, NULL, body, argument)) != 0;) {
        if (backoff.tries == 0)
            log_warning("cannot start a thread (%s), and waiting until that is possible; raise the "
                        "limit (ulimit -u, or TasksMax under systemd)",
                        g_strerror(failure));
        backoff_wait(&backoff, 0, NULL); /* nothing tells when a thread has ended */
    }
}

void thread_exits_leave(struct thread_exits *exits, pthread_mutex_t *mutex)
{
    struct thread_exits earlier = *exits;
    *exits = (struct thread_exits){true, pthread_self()};
    pthread_mutex_unlock(mutex);
    thread_exits_finish(&earlier);
}

void thread_exits_finish(struct thread_exits *exits)
{
    if (exits->any)
        pthread_join(exits->last, NULL);
}
