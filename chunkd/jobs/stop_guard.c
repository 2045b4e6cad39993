/* A thread in uninterruptible sleep outlives its process, and keeps all of its descriptors open. So
 * what a successor needs is given up by hand:
 *
 * 1. The port.
 * 2. The lock of each disk with no call under way. No call can begin after that.
 *
 * Any other disk may yet carry out a write, so it stays locked until the last thread has gone. Its
 * lock becomes a shared one, by which a successor tells it from a disk of a running server. */
#include "chunkd/jobs/stop_guard.h"

#include <netinet/in.h>
#include <signal.h>
#include <sys/file.h>
#include <sys/socket.h>
#include <unistd.h>

#include "common/base/address.h"
#include "common/env/clock.h"
#include "common/env/thread.h"

enum {
    STOP_MS_MIN = 3000, /* between these two, a stop has disk_timeout */
    STOP_MS_MAX = 10000,
    LOOK_MS = 200,
    CALL_MS = 1000,         /* for a call that is under way at the end */
    DESCRIPTORS_MAX = 4096, /* the listener is among the first, after a few for each disk */
};

struct stop_guard {
    const struct chunkd_settings *settings;
    struct wakeup wakeup;
    pthread_t thread;
    atomic_bool serving;
    _Atomic unsigned port;
    _Atomic uint64_t until_ms; /* 0 until it is armed */

    pthread_mutex_t mutex; /* guards the rest */
    struct chunk_store *const *store;
    int code;
    struct error error;
};

/* The connections too, so that no caller waits for an answer. */
static void give_up_port(unsigned port)
{
    for (int fd = STDERR_FILENO + 1; fd < DESCRIPTORS_MAX && port; fd++) {
        struct sockaddr_in6 own = {0}; /* the port is in the same place for IPv4 */
        if (getsockname(fd, (struct sockaddr *)&own, &(socklen_t){sizeof own}) == 0 &&
            (own.sin6_family == AF_INET || own.sin6_family == AF_INET6) &&
            GUINT16_FROM_BE(own.sin6_port) == port)
            shutdown(fd, SHUT_RDWR);
    }
}

/* Picks a moment at which only the calls that hang are under way, if one comes in time. */
static void freeze_disks(struct disk_set *set, size_t count, uint64_t *ages_us)
{
    const struct caller caller = {.deadline_ms = clock_ms() + CALL_MS};
    for (struct backoff backoff = {0};; backoff_wait(&backoff, 0, &caller)) {
        bool settled = true;
        for (size_t i = 0; i < count; i++) {
            ages_us[i] = disk_timing_freeze(&set->disks[i].timing);
            settled &= ages_us[i] == 0 || ages_us[i] / 1000 >= CALL_MS;
        }
        if (settled || caller_check(&caller))
            return;
        for (size_t i = 0; i < count; i++)
            disk_timing_thaw(&set->disks[i].timing);
    }
}

/* The place after the last disk may have one that is being added. */
static void give_up_disks(struct disk_set *set)
{
    size_t count = set->count;
    uint64_t ages_us[DISKS_MAX];
    freeze_disks(set, count, ages_us);
    for (size_t i = 0; i <= count && i < DISKS_MAX; i++) {
        const struct disk *disk = &set->disks[i];
        if (!disk->folder.path)
            continue;
        bool busy = i == count || ages_us[i] > 0;
        if (busy)
            log_warning("disk %s does not answer, and is left as it is", disk->path);
        flock(disk->folder.fd, busy ? LOCK_SH | LOCK_NB : LOCK_UN);
    }
}

static _Noreturn void end_process(struct stop_guard *guard)
{
    pthread_mutex_lock(&guard->mutex);
    if (guard->code)
        log_error("%s", guard->error.message);
    log_warning("exiting without waiting any longer for the disks");
    give_up_port(guard->port);
    if (guard->store && *guard->store)
        give_up_disks(&(*guard->store)->disks);
    _exit(guard->code ? 1 : 0);
}

static void *run(void *context)
{
    struct stop_guard *guard = context;
    while (!guard->serving && !guard->until_ms &&
           wakeup_wait(&guard->wakeup, clock_ms() + LOOK_MS)) {
        if (service_is_told_to_stop()) {
            kill(getpid(), SIGTERM); /* for the main thread, if it gets that far */
            stop_guard_arm(guard, 0, NULL);
        }
    }
    while (!guard->until_ms && wakeup_wait(&guard->wakeup, clock_ms() + UINT32_MAX))
        continue;
    if (wakeup_sleep(&guard->wakeup, guard->until_ms))
        end_process(guard);
    return NULL;
}

struct stop_guard *stop_guard_start(const struct chunkd_settings *settings,
                                    struct chunk_store *const *store)
{
    struct stop_guard *guard = g_new(struct stop_guard, 1);
    *guard = (struct stop_guard){settings, .mutex = PTHREAD_MUTEX_INITIALIZER, .store = store};
    wakeup_init(&guard->wakeup);
    thread_start(&guard->thread, run, guard);
    return guard;
}

void stop_guard_listen(struct stop_guard *guard, const char *bound)
{
    struct address address;
    INVARIANT(address_parse(bound, 0, &address, NULL) == 0);
    guard->port = address.port;
}

void stop_guard_serve(struct stop_guard *guard)
{
    guard->serving = true;
}

void stop_guard_arm(struct stop_guard *guard, int code, const struct error *error)
{
    uint64_t timeout_ms = guard->settings->disk_timeout_ms;
    pthread_mutex_lock(&guard->mutex);
    if (code) {
        guard->code = code;
        guard->error = *error;
    }
    if (!guard->until_ms)
        guard->until_ms = clock_ms() + CLAMP(timeout_ms, STOP_MS_MIN, STOP_MS_MAX);
    pthread_mutex_unlock(&guard->mutex);
    wakeup_signal(&guard->wakeup);
}

void stop_guard_forget_store(struct stop_guard *guard)
{
    pthread_mutex_lock(&guard->mutex);
    guard->store = NULL;
    pthread_mutex_unlock(&guard->mutex);
}

void stop_guard_free(struct stop_guard *guard)
{
    wakeup_stop(&guard->wakeup);
    pthread_join(guard->thread, NULL);
    wakeup_destroy(&guard->wakeup);
    pthread_mutex_destroy(&guard->mutex);
    g_free(guard);
}
