#include "master/caretaker.h"

#include "common/env/clock.h"
#include "master/session/owners.h"
#include "master/session/sessions.h"
#include "master/snapshot/snapshots.h"
#include "master/trash/trash.h"

enum {
    IDLE_MS = 200,
    OWNERS_CHECK_MS = 1000,
};

struct caretaker {
    struct master *master;
    struct trash_expiry *expiry;
    uint64_t owners_due_ms;
    pthread_t thread;
    bool running;
};

/* While there is more to do it rests as long as it has worked, which leaves others half of the
 * commits at least. */
static void *run(void *context)
{
    struct caretaker *caretaker = context;
    for (uint64_t rest_ms = 0;
         sessions_rest(caretaker->master->sessions, clock_ms() + rest_ms, false);) {
        uint64_t began_ms = clock_ms();
        bool more = trash_expiry_step(caretaker->expiry);
        more |= snapshots_do_chores(caretaker->master);
        if (began_ms >= caretaker->owners_due_ms) {
            owners_end_orphaned(caretaker->master, NULL);
            caretaker->owners_due_ms = began_ms + OWNERS_CHECK_MS;
        }
        uint64_t took_ms = clock_ms() - began_ms;
        rest_ms = more ? MIN(took_ms, IDLE_MS) : IDLE_MS;
    }
    return NULL;
}

struct caretaker *caretaker_new(struct master *master)
{
    struct caretaker *caretaker = g_new0(struct caretaker, 1);
    caretaker->master = master;
    caretaker->expiry = trash_expiry_new(master);
    return caretaker;
}

void caretaker_start(struct caretaker *caretaker)
{
    INVARIANT(pthread_create(&caretaker->thread, NULL, run, caretaker) == 0);
    caretaker->running = true;
}

void caretaker_join(struct caretaker *caretaker)
{
    if (caretaker->running)
        pthread_join(caretaker->thread, NULL);
    caretaker->running = false;
}

void caretaker_free(struct caretaker *caretaker)
{
    if (caretaker)
        trash_expiry_free(caretaker->expiry);
    g_free(caretaker);
}

bool caretaker_promises_room(struct caretaker *caretaker)
{
    return trash_expiry_promises_room(caretaker->expiry);
}
