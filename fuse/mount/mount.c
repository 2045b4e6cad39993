#include <malloc.h>
#include <poll.h>
#include <signal.h>
#include <sys/eventfd.h>
#include <sys/signalfd.h>
#include <unistd.h>

#include "common/base/log.h"
#include "common/env/clock.h"
#include "common/env/file_limit.h"
#include "fuse/client/credentials.h"
#include "fuse/client/inherit.h"
#include "fuse/mount/daemon.h"
#include "fuse/mount/dispatch.h"
#include "fuse/mount/handles.h"
#include "fuse/mount/leave.h"
#include "fuse/mount/libfuse.h"
#include "fuse/mount/load.h"
#include "fuse/mount/mapping.h"
#include "fuse/mount/metrics.h"
#include "fuse/mount/notify.h"
#include "fuse/mount/relay.h"
#include "fuse/mount/unmount.h"

enum {
    DRAIN_MS = 30000,
    TICK_MS = 1000,
};

/* What only the main thread uses. */
struct life {
    struct daemon *daemon;
    struct ledger *inodes;
    struct ledger_memory client_ledger;
    struct client_hooks hooks;
    int signals, ended, device;
    enum go go;
    bool lacks_metrics;
};

bool mount_is_told_to_stop(void *unused)
{
    (void)unused;
    sigset_t pending;
    sigpending(&pending);
    return sigismember(&pending, SIGTERM) || sigismember(&pending, SIGINT) ||
           poll(&(struct pollfd){.fd = STATE_FD_NOTES}, 1, 0) > 0;
}

/* Until it returns 0, a predecessor may be running, and nothing that they share may be touched. */
static int await_go(struct life *life, struct error *error)
{
    struct note note;
    note_send(STATE_FD_NOTES, NOTE_READY, 0, NULL, -1);
    if (!note_receive(STATE_FD_NOTES, &note, &life->device) || life->device < 0)
        return error_set(error, -EINTR, "the daemon was stopped");
    life->go = (enum go)note.number;
    robust_mutex_lock(&life->daemon->request->state->alive);
    note_send(STATE_FD_NOTES, NOTE_HOLDING, 0, NULL, -1);
    life->daemon->device = life->daemon->request->state->device;
    return 0;
}

static void make_cache(struct life *life)
{
    struct daemon *daemon = life->daemon;
    struct kernel kernel = notify_kernel(daemon);
    const struct ledger_memory inodes = mount_state_ledger(STATE_FD_INODES);
    kernel.ledger = life->inodes = ledger_open(&inodes);
    daemon->cache = kernel_cache_new(&kernel, daemon->request->direct_io);
    life->client_ledger = mount_state_ledger(STATE_FD_CLIENT);
    life->hooks = (struct client_hooks){.outer = kernel_cache_hooks(daemon->cache),
                                        .ledger = &life->client_ledger,
                                        .memo = dispatch_memo};
}

static int attach(struct life *life, struct error *error)
{
    struct daemon *daemon = life->daemon;
    const char *options = daemon->request->state->kernel_options;
    daemon->session = libfuse_session_new(options, daemon);
    if (!daemon->session)
        return error_set(error, -EINVAL, "libfuse refused the options %s", options);
    return dispatch_open(daemon, life->device, life->ended, error);
}

static int start_afresh(struct life *life, struct error *error)
{
    struct daemon *daemon = life->daemon;
    const struct mount_request *request = daemon->request;
    struct mount_state *state = request->state;
    struct caller caller = {.gone = mount_is_told_to_stop};
    if (request->connect_timeout_ms)
        caller.deadline_ms = clock_ms() + request->connect_timeout_ms;
    make_cache(life);
    int code = client_new(&request->client, &life->hooks, request->path, &caller, &daemon->client,
                          &daemon->root, error);
    if (code < 0)
        return code;
    client_keep_credentials(daemon->client, &state->credentials);
    kernel_cache_start(daemon->cache, daemon->client, daemon->root);
    mapping_start(daemon);
    handles_start(daemon);
    state->root = daemon->root;
    state->warrant = daemon->warrant;
    g_autofree char *options = libfuse_options(daemon, state->kernel_options);
    if (g_strlcpy(state->kernel_options, options, sizeof state->kernel_options) >=
        sizeof state->kernel_options)
        return error_set(error, -E2BIG, "the options are too long");
    if (request->metrics)
        code = mount_metrics_start(daemon, error);
    if (code == 0)
        code = await_go(life, error);
    return code < 0 ? code : attach(life, error);
}

static int take_over(struct life *life, struct error *error)
{
    struct daemon *daemon = life->daemon;
    const struct mount_request *request = daemon->request;
    int code = await_go(life, error);
    if (code == 0)
        code = attach(life, error);
    if (code < 0)
        return code;
    make_cache(life);
    code = client_inherit(&request->client, &life->hooks, request->path, &request->state->warrant,
                          &daemon->client, error);
    if (code < 0)
        return code;
    client_inherit_credentials(daemon->client, &request->state->credentials);
    client_keep_credentials(daemon->client, &request->state->credentials);
    daemon->root = request->state->root;
    mapping_start(daemon);
    handles_start(daemon);
    kernel_cache_inherit(daemon->cache, daemon->client, daemon->root);
    dispatch_take_over(daemon, life->go == GO_WITHOUT_REQUESTS);
    life->lacks_metrics = request->metrics != NULL;
    return 0;
}

/* A predecessor that lingers still has the port. */
static void seek_metrics(struct life *life, bool first)
{
    struct error error;
    if (!life->lacks_metrics)
        return;
    life->lacks_metrics = mount_metrics_start(life->daemon, &error) < 0;
    if (life->lacks_metrics)
        mount_metrics_stop(life->daemon->metrics);
    if (life->lacks_metrics && first)
        log_warning("%s; trying again", error.message);
}

/* False if the mount is to end. */
static bool hear_supervisor(struct life *life)
{
    struct note note;
    if (!note_receive(STATE_FD_NOTES, &note, NULL)) {
        log_error("%s ends, since its supervisor has died", life->daemon->request->mountpoint);
        return false;
    }
    struct error error;
    if (note.kind == NOTE_LEAVE) {
        int code = leave_for_successor(life->daemon, (uint64_t)note.number, &error);
        note_send(STATE_FD_NOTES, NOTE_STAYING, code, error.message, -1);
    }
    return true;
}

static bool hear_signal(const struct life *life)
{
    const struct mount_request *request = life->daemon->request;
    struct signalfd_siginfo signal;
    if (read(life->signals, &signal, sizeof signal) != sizeof signal)
        return true;
    if (signal.ssi_signo == SIGHUP)
        request->reload(request->context);
    return signal.ssi_signo == SIGHUP;
}

static void attend(struct life *life)
{
    struct daemon *daemon = life->daemon;
    uint64_t tick_ms = clock_ms() + TICK_MS;
    seek_metrics(life, true);
    while (!fuse_session_exited(daemon->session)) {
        struct pollfd fds[] = {
            {life->ended, POLLIN, 0}, {life->signals, POLLIN, 0}, {STATE_FD_NOTES, POLLIN, 0}};
        poll(fds, G_N_ELEMENTS(fds), (int)(tick_ms - MIN(tick_ms, clock_ms())));
        if (fds[0].revents || (fds[1].revents && !hear_signal(life)) ||
            (fds[2].revents && !hear_supervisor(life)))
            return;
        if (clock_ms() < tick_ms)
            continue;
        tick_ms = clock_ms() + TICK_MS;
        loop_tick(daemon->loop);
        seek_metrics(life, false);
    }
}

static int serve(struct life *life, struct error *error)
{
    struct daemon *daemon = life->daemon;
    const struct mount_request *request = daemon->request;
    load_start(daemon->load, daemon->client, request->configuration);
    unmount_start(daemon);
    daemon->relay = relay_new();
    loop_resume(daemon->loop);
    if (request->inherits)
        dispatch_announce(daemon);
    attend(life);
    int code = dispatch_finish(daemon, life->signals, error);
    note_send(STATE_FD_NOTES, NOTE_ENDING, 0, NULL, -1);
    relay_free(daemon->relay);
    load_stop(daemon->load);
    if (code == 0 && !daemon->answered)
        code = error_set(error, -EIO, "%s never answered", request->mountpoint);
    return code;
}

static int end_client(struct daemon *daemon, struct error *error)
{
    struct caller caller = {.deadline_ms =
                                clock_ms() + MAX(DRAIN_MS, daemon->request->client.timeout_ms)};
    mount_metrics_stop(daemon->metrics);
    kernel_cache_stop(daemon->cache);
    /* What a predecessor has lost is to be reported too. */
    client_await_inheritance(daemon->client, &caller);
    if (daemon->unmount)
        unmount_stop(daemon->unmount, &caller);
    return client_free(daemon->client, &caller, error);
}

static int open_events(struct life *life, struct error *error)
{
    sigset_t set; /* the supervisor has blocked these */
    sigemptyset(&set);
    sigaddset(&set, SIGTERM);
    sigaddset(&set, SIGINT);
    sigaddset(&set, SIGHUP);
    life->signals = signalfd(-1, &set, SFD_CLOEXEC | SFD_NONBLOCK);
    life->ended = eventfd(0, EFD_CLOEXEC);
    return life->signals < 0 || life->ended < 0 ? error_from_errno(error, "cannot start") : 0;
}

int mount_run(const struct mount_request *request, struct error *error)
{
    /* Buffers of a few MiB come and go all the time. malloc is their pool, if it keeps them.
     * The loop has it give them back once the mount is quiet. */
    mallopt(M_MMAP_THRESHOLD, 16 << 20);
    mallopt(M_TRIM_THRESHOLD, 64 << 20);
    mallopt(M_ARENA_MAX, 2);
    file_limit_raise(); /* each call that waits for a server holds three descriptors */
    struct daemon daemon = {.request = request,
                            .metrics = mount_metrics_new(),
                            .load = load_new(),
                            .listings = g_hash_table_new(NULL, NULL),
                            .listings_mutex = PTHREAD_MUTEX_INITIALIZER,
                            .root_attr_mutex = PTHREAD_MUTEX_INITIALIZER};
    struct life life = {.daemon = &daemon};
    int code = open_events(&life, error);
    if (code == 0)
        code = request->inherits ? take_over(&life, error) : start_afresh(&life, error);
    if (code == 0)
        code = serve(&life, error);
    int stored = daemon.client ? end_client(&daemon, code < 0 ? NULL : error) : 0;
    if (daemon.cache) {
        kernel_cache_free(daemon.cache);
        ledger_close(life.inodes);
    }
    loop_free(daemon.loop);
    if (daemon.session)
        fuse_session_destroy(daemon.session);
    g_hash_table_destroy(daemon.listings);
    mount_metrics_free(daemon.metrics);
    load_free(daemon.load);
    return code < 0 ? code : stored;
}
