#include "fuse/mount/unmount.h"

#include <inttypes.h>
#include <poll.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include "common/base/log.h"
#include "common/env/clock.h"
#include "fuse/client/backlog.h"
#include "fuse/mount/control.h"

struct unmount {
    struct daemon *daemon;
    struct sockaddr_un address;
    int listener;
    GThread *acceptor;
    GPtrArray *helpers; /* the acceptor's, until it has been joined */
    atomic_bool stopping;
};

/* One connection, with a thread of its own. */
struct helper {
    struct unmount *unmount;
    int fd;
    GThread *thread;
    atomic_bool answered;
};

static bool is_owner(uid_t uid)
{
    return uid == 0 || uid == geteuid();
}

/* The kernel has aborted the connection by the time that the last umount(2) returns. A bind mount,
 * another namespace or a file that outlasts `umount -l` keeps it. */
static bool has_ended(const struct daemon *daemon)
{
    struct pollfd device = {.fd = fuse_session_fd(daemon->session)};
    return daemon->finishing || poll(&device, 1, 0) > 0;
}

static void store(const struct daemon *daemon, const struct caller *caller,
                  struct control_backlog *answer)
{
    struct backlog left;
    memset(answer, 0, sizeof *answer); /* its padding too */
    answer->stored = client_store_backlog(daemon->client, caller, &left) == 0 || !left.changes;
    answer->changes = left.changes;
    answer->bytes = left.bytes;
    answer->losses = left.losses;
    answer->timeout_ms = daemon->request->client.timeout_ms;
    answer->ended = has_ended(daemon);
}

bool unmount_getxattr(const struct call *call, const char *name, GString *value)
{
    bool waits = g_strcmp0(name, CONTROL_STORE_XATTR) == 0;
    if (!waits && g_strcmp0(name, CONTROL_BACKLOG_XATTR) != 0)
        return false;
    struct caller caller = call->caller;
    caller.deadline_ms = clock_ms() + (waits ? call->daemon->request->client.timeout_ms : 0);
    struct control_backlog answer;
    store(call->daemon, &caller, &answer);
    if (is_owner(fuse_req_ctx(call->req)->uid))
        memcpy(answer.socket, call->daemon->unmount->address.sun_path, sizeof answer.socket);
    g_string_append_len(value, (const char *)&answer, sizeof answer);
    return true;
}

static bool is_stopping(void *unmount)
{
    return ((struct unmount *)unmount)->stopping;
}

static void *answer_helper(void *context)
{
    struct helper *helper = context;
    struct unmount *unmount = helper->unmount;
    uint64_t patience_ms = 0;
    /* This also returns when the daemon finishes first. The helper then finds the answer waiting.
     */
    while (recv(helper->fd, &patience_ms, sizeof patience_ms, 0) < 0 && errno == EINTR)
        continue;
    struct caller caller = {clock_ms() + MIN(patience_ms, INT64_MAX), is_stopping, unmount};
    struct control_backlog answer;
    store(unmount->daemon, &caller, &answer);
    send(helper->fd, &answer, sizeof answer, MSG_NOSIGNAL);
    helper->answered = true;
    return NULL;
}

static void helper_free(void *context)
{
    struct helper *helper = context;
    shutdown(helper->fd, SHUT_RD);
    g_thread_join(helper->thread);
    close(helper->fd);
    g_free(helper);
}

static void admit(struct unmount *unmount, int fd)
{
    for (guint i = unmount->helpers->len; i-- > 0;)
        if (((struct helper *)unmount->helpers->pdata[i])->answered)
            g_ptr_array_remove_index_fast(unmount->helpers, i);
    struct ucred peer;
    if (getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &peer, &(socklen_t){sizeof peer}) < 0 ||
        !is_owner(peer.uid)) {
        close(fd);
        return;
    }
    struct helper *helper = g_new(struct helper, 1);
    *helper = (struct helper){.unmount = unmount, .fd = fd};
    struct backoff backoff = {0};
    while (!(helper->thread = g_thread_try_new("umount", answer_helper, helper, NULL)))
        backoff_wait(&backoff, 0, NULL);
    g_ptr_array_add(unmount->helpers, helper);
}

/* A listener that has been shut down still gives those who had connected, and then fails. */
static void *accept_helpers(void *context)
{
    struct unmount *unmount = context;
    struct backoff backoff = {0};
    for (;;) {
        int fd = accept4(unmount->listener, NULL, NULL, SOCK_CLOEXEC);
        if (fd >= 0)
            admit(unmount, fd);
        else if (errno != EINTR && unmount->stopping)
            return NULL;
        else
            backoff_wait(&backoff, 0, NULL); /* out of descriptors */
    }
}

void unmount_start(struct daemon *daemon)
{
    struct unmount *unmount = g_new(struct unmount, 1);
    *unmount = (struct unmount){.daemon = daemon,
                                .address.sun_family = AF_UNIX,
                                .listener = socket(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0),
                                .helpers = g_ptr_array_new_with_free_func(helper_free)};
    daemon->unmount = unmount;
    struct sockaddr_un *address = &unmount->address;
    g_snprintf(address->sun_path + 1, sizeof address->sun_path - 1, "gfsfs/umount/%016" PRIx64,
               random_id());
    if (unmount->listener < 0 ||
        bind(unmount->listener, (struct sockaddr *)address, sizeof *address) < 0 ||
        listen(unmount->listener, SOMAXCONN) < 0)
        log_warning("umount will not wait for writes that are made while it runs: cannot listen on "
                    "a Unix socket: %s",
                    g_strerror(errno));
    else
        unmount->acceptor = g_thread_new("umount", accept_helpers, unmount);
}

void unmount_stop(struct unmount *unmount, const struct caller *caller)
{
    struct control_backlog left;
    store(unmount->daemon, caller, &left);
    if (!left.stored)
        log_error("giving up with changes left: %" PRIu64 ", with %" PRIu64 " bytes", left.changes,
                  left.bytes);
    unmount->stopping = true;
    if (unmount->acceptor) {
        shutdown(unmount->listener, SHUT_RDWR);
        g_thread_join(unmount->acceptor);
    }
    g_ptr_array_free(unmount->helpers, true);
    if (unmount->listener >= 0)
        close(unmount->listener);
    g_free(unmount);
}
