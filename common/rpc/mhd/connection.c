/* One caller's connection, from its start to its end. */
#include <gnutls/gnutls.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>

#include "common/rpc/mhd/listener.h"
#include "common/rpc/mhd/private.h"

static int socket_of(struct MHD_Connection *mhd)
{
    return MHD_get_connection_info(mhd, MHD_CONNECTION_INFO_CONNECTION_FD)->connect_fd;
}

static gnutls_session_t session_of(struct MHD_Connection *mhd)
{
    return MHD_get_connection_info(mhd, MHD_CONNECTION_INFO_GNUTLS_SESSION)->tls_session;
}

const char *http_exchange_argument(const struct http_exchange *exchange, const char *name)
{
    return MHD_lookup_connection_value(((const struct socket_connection *)exchange)->mhd,
                                       MHD_GET_ARGUMENT_KIND, name);
}

const char *http_exchange_header(const struct http_exchange *exchange, const char *name)
{
    return MHD_lookup_connection_value(((const struct socket_connection *)exchange)->mhd,
                                       MHD_HEADER_KIND, name);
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
    int fd = socket_of(connection->mhd);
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

static void linger(struct socket_connection *connection)
{
    if (connection->loan)
        gnutls_bye(session_of(connection->mhd), GNUTLS_SHUT_WR);
    listener_linger(socket_of(connection->mhd));
}

static struct socket_connection *connection_new(struct http_server *server,
                                                struct MHD_Connection *mhd)
{
    struct socket_connection *connection = g_new0(struct socket_connection, 1);
    http_connection_init(&connection->base, server);
    connection->roster = server->port->roster;
    connection->mhd = mhd;
    listener_peer_host(
        MHD_get_connection_info(mhd, MHD_CONNECTION_INFO_CLIENT_ADDRESS)->client_addr,
        connection->base.peer);
    if (server->tls)
        connection->loan = tls_identity_lend(server->identity, session_of(mhd));
    connection->seat = roster_adopt(connection->roster, socket_of(mhd));
    return connection;
}

void connection_on_event(void *server, struct MHD_Connection *mhd, void **state,
                         enum MHD_ConnectionNotificationCode event)
{
    struct socket_connection *connection = *state;
    if (event == MHD_CONNECTION_NOTIFY_STARTED) {
        *state = connection_new(server, mhd);
    } else if (connection) {
        roster_leave(connection->roster, connection->seat);
        tls_loan_end(connection->loan);
        http_connection_clear(&connection->base);
        g_free(connection);
    }
}

enum MHD_Result connection_on_request(void *server, struct MHD_Connection *mhd, const char *path,
                                      const char *method, const char *version, const char *data,
                                      size_t *length, void **state)
{
    (void)server, (void)version;
    bool is_new = !*state;
    if (is_new)
        *state = MHD_get_connection_info(mhd, MHD_CONNECTION_INFO_SOCKET_CONTEXT)->socket_context;
    struct socket_connection *connection = *state;
    seat_resume(connection->seat, SEAT_WORKING);
    if (is_new) {
        connection->linger = !http_request_begin(&connection->base, method, path);
        if (connection->linger)
            return response_send(connection);
        seat_begin(connection->seat, SEAT_FLOWING);
        return MHD_YES;
    }
    if (*length == 0)
        return response_send(connection);
    bool goes_on = http_request_receive(&connection->base, data, *length);
    *length = 0;
    seat_resume(connection->seat, SEAT_FLOWING);
    return goes_on ? MHD_YES : MHD_NO;
}

void connection_on_request_end(void *server, struct MHD_Connection *mhd, void **state,
                               enum MHD_RequestTerminationCode how)
{
    (void)server, (void)mhd;
    struct socket_connection *connection = g_steal_pointer(state);
    if (!connection)
        return;
    http_request_end(&connection->base);
    seat_begin(connection->seat, SEAT_WAITING);
    if (connection->linger && how == MHD_REQUEST_TERMINATED_COMPLETED_OK)
        linger(connection);
}
