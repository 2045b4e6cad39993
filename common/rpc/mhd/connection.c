/* One caller's connection, from its first byte to its end.
 *
 * Each has a libmicrohttpd daemon of its own, without a thread, which whichever worker has the
 * connection runs. The library's own modes offer a thread for each connection, or handlers that
 * must not block, and so two more changes of thread for each request. The price is a second
 * descriptor, the daemon's epoll. */
#include <fcntl.h>
#include <gnutls/abstract.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "common/rpc/mhd/listener.h"
#include "common/rpc/mhd/private.h"

enum {
    ROUNDS_A_TURN = 256,
    /* libmicrohttpd wipes its buffer after each request, and with TLS fills it a record at a time.
     */
    TLS_BUFFER_MAX = 64 << 10,
};

#define TLS_PRIORITIES                                                                             \
    "NORMAL:-VERS-ALL:+VERS-TLS1.3:+VERS-TLS1.2:-CIPHER-ALL:+AES-128-GCM:+AES-256-GCM:+CHACHA20-"  \
    "POLY1305:-RSA"

static gnutls_session_t session_of(struct MHD_Connection *mhd)
{
    return MHD_get_connection_info(mhd, MHD_CONNECTION_INFO_GNUTLS_SESSION)->tls_session;
}

bool http_connection_is_member(const struct connection *connection)
{
    return seat_is_member(((const struct socket_connection *)connection)->seat);
}

int http_connection_promote(struct connection *base)
{
    struct socket_connection *connection = (struct socket_connection *)base;
    return roster_promote(connection->roster, connection->seat, &base->error);
}

/* libmicrohttpd has no call for an interim reply, but writes nothing while a handler runs. Half of
 * one would garble the real reply, so none is sent unless the socket has room. */
void http_exchange_reassure(const struct http_exchange *exchange)
{
    static const char interim[] = "HTTP/1.1 100 Continue\r\n\r\n";
    const size_t length = sizeof interim - 1;
    const struct socket_connection *connection = (const struct socket_connection *)exchange;
    int fd = connection->fd;
    if (poll(&(struct pollfd){.fd = fd, .events = POLLOUT}, 1, 0) != 1)
        return;
    ssize_t sent = connection->loan
                       ? gnutls_record_send(session_of(connection->mhd), interim, length)
                       : send(fd, interim, length, MSG_DONTWAIT | MSG_NOSIGNAL);
    if (sent != (ssize_t)length)
        shutdown(fd, SHUT_RDWR);
    else /* this pushes the bytes out of a socket that libmicrohttpd has left corked */
        setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
}

void connection_linger(struct socket_connection *connection)
{
    int fd = fcntl(connection->fd, F_DUPFD_CLOEXEC, 0);
    if (fd < 0)
        return;
    if (connection->loan)
        gnutls_bye(session_of(connection->mhd), GNUTLS_SHUT_WR);
    shutdown(fd, SHUT_WR);
    roster_move(connection->roster, connection->seat, fd);
    connection->fd = fd;
    connection->lingering = true;
}

static enum work_verdict drop_input(struct socket_connection *connection)
{
    g_clear_pointer(&connection->daemon, MHD_stop_daemon);
    char dropped[64 << 10];
    ssize_t got = recv(connection->fd, dropped, sizeof dropped, MSG_DONTWAIT);
    connection->work.fd = connection->fd;
    return got > 0 || (got < 0 && errno == EAGAIN) ? WORK_AWAITS_INPUT : WORK_IS_OVER;
}

/* libmicrohttpd would miss a hang-up:
 *   1. The caller's last bytes and its hang-up arrive, and make one event.
 *   2. The library reads those bytes, takes the short read to be all, and waits for the next event.
 * Shutting down our side of the input makes one. */
static void replay_hang_up(struct socket_connection *connection)
{
    int unread = 0;
    if (connection->saw_hang_up || connection->loan ||
        poll(&(struct pollfd){.fd = connection->fd, .events = POLLRDHUP}, 1, 0) != 1 ||
        ioctl(connection->fd, FIONREAD, &unread) != 0 || unread > 0)
        return;
    connection->saw_hang_up = true;
    shutdown(connection->fd, SHUT_RD);
}

/* During a handshake, libmicrohttpd claims to have work even if it has found nothing to read. */
static bool has_work(struct socket_connection *connection)
{
    MHD_UNSIGNED_LONG_LONG wait_ms;
    return (connection->has_request || !connection->input.starved) &&
           MHD_get_timeout(connection->daemon, &wait_ms) == MHD_YES && wait_ms == 0;
}

static struct socket_connection *connection_of(struct work *work)
{
    return G_STRUCT_MEMBER_P(work, -G_STRUCT_OFFSET(struct socket_connection, work));
}

static enum work_verdict pause_for_event(struct socket_connection *connection)
{
    if (!request_catch_up(connection))
        return WORK_IS_OVER;
    if (connection->parked || !connection->has_request)
        tls_input_rest(&connection->input);
    if (connection->parked)
        return WORK_AWAITS_WAKER;
    replay_hang_up(connection);
    return WORK_AWAITS_INPUT;
}

static enum work_verdict run(struct work *work)
{
    struct socket_connection *connection = connection_of(work);
    connection->parked = false;
    for (int round = 0; round < ROUNDS_A_TURN; round++) {
        connection->input.starved = false;
        if (connection->daemon)
            MHD_run(connection->daemon);
        if (connection->lingering)
            return drop_input(connection);
        if (!connection->mhd)
            return WORK_IS_OVER;
        if (connection->parked || !has_work(connection))
            return pause_for_event(connection);
    }
    return WORK_GOES_ON;
}

static void leave_seat(struct socket_connection *connection)
{
    if (connection->seat)
        roster_leave(connection->roster, g_steal_pointer(&connection->seat));
}

static void end(struct work *work)
{
    struct socket_connection *connection = connection_of(work);
    g_clear_pointer(&connection->daemon, MHD_stop_daemon);
    leave_seat(connection);
    if (connection->lingering)
        close(connection->fd);
    tls_loan_end(connection->loan);
    tls_input_clear(&connection->input);
    http_connection_clear(&connection->base);
    g_free(connection);
}

static void begin_tls(struct socket_connection *connection)
{
    gnutls_session_t session = session_of(connection->mhd);
    connection->loan = tls_identity_lend(connection->base.server->identity, session);
    tls_input_attach(&connection->input, session, connection->fd);
}

static void on_event(void *context, struct MHD_Connection *mhd, void **state,
                     enum MHD_ConnectionNotificationCode event)
{
    (void)state;
    struct socket_connection *connection = context;
    connection->mhd = event == MHD_CONNECTION_NOTIFY_STARTED ? mhd : NULL;
    if (connection->mhd && connection->base.server->tls)
        begin_tls(connection);
    else if (!connection->mhd && !connection->lingering)
        leave_seat(connection);
}

/* libmicrohttpd insists on a source of certificates, though each connection is lent its own. */
static int no_certificate(gnutls_session_t session, const gnutls_datum_t *authorities,
                          int authority_count, const gnutls_pk_algorithm_t *algorithms,
                          int algorithm_count, gnutls_pcert_st **chain, unsigned *chain_length,
                          gnutls_privkey_t *key)
{
    (void)session, (void)authorities, (void)authority_count, (void)algorithms,
        (void)algorithm_count, (void)key;
    *chain = NULL;
    *chain_length = 0;
    return -1;
}

/* The door accepts, and the roster counts and keeps the time, so libmicrohttpd does none of it. */
static struct MHD_Daemon *start_daemon(const struct http_server *server,
                                       struct socket_connection *connection)
{
    struct MHD_OptionItem tls_options[] = {
        {server->tls ? MHD_OPTION_HTTPS_PRIORITIES : MHD_OPTION_END, 0, TLS_PRIORITIES},
        {MHD_OPTION_HTTPS_CERT_CALLBACK, 0, no_certificate},
        {MHD_OPTION_END, 0, NULL},
    };
    // clang-format off
    return MHD_start_daemon(
        MHD_USE_EPOLL | MHD_USE_NO_LISTEN_SOCKET | MHD_USE_SUPPRESS_DATE_NO_CLOCK |
            (server->tls ? MHD_USE_TLS : 0),
        0, NULL, NULL, request_on_step, connection,
        MHD_OPTION_ARRAY, tls_options,
        MHD_OPTION_SIGPIPE_HANDLED_BY_APP, 1,
        MHD_OPTION_CONNECTION_MEMORY_LIMIT,
            server->tls ? MIN(server->buffer_size, (size_t)TLS_BUFFER_MAX) : server->buffer_size,
        MHD_OPTION_NOTIFY_CONNECTION, on_event, connection,
        MHD_OPTION_NOTIFY_COMPLETED, request_on_end, connection,
        MHD_OPTION_END);
    // clang-format on
}

bool connection_open(void *context, int fd, struct seat *seat, const struct sockaddr *peer,
                     socklen_t length)
{
    struct http_server *server = context;
    struct socket_connection *connection = g_new0(struct socket_connection, 1);
    connection->daemon = start_daemon(server, connection);
    if (!connection->daemon) {
        g_free(connection);
        return false;
    }
    http_connection_init(&connection->base, server, &connection->work.waker);
    listener_peer_host(peer, connection->base.peer);
    connection->fd = fd;
    connection->roster = server->port->roster;
    connection->seat = seat;
    connection->work = (struct work){
        .run = run,
        .end = end,
        .fd = MHD_get_daemon_info(connection->daemon, MHD_DAEMON_INFO_EPOLL_FD)->epoll_fd};
    if (server->tls && !tls_identity_is_set(server->identity))
        close(fd);
    else if (MHD_add_connection(connection->daemon, fd, peer, length) == MHD_YES) {
        workers_add(server->port->workers, &connection->work);
        return true;
    }
    /* The socket is closed. Only this thread cuts strangers, so its seat may go afterwards. */
    end(&connection->work);
    return true;
}
