/* One caller's connection, from its start to its end. */
#include <gnutls/gnutls.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>

#include "common/rpc/http_server_private.h"
#include "common/rpc/listener.h"

static int socket_of(struct MHD_Connection *mhd)
{
    return MHD_get_connection_info(mhd, MHD_CONNECTION_INFO_CONNECTION_FD)->connect_fd;
}

static gnutls_session_t session_of(struct MHD_Connection *mhd)
{
    return MHD_get_connection_info(mhd, MHD_CONNECTION_INFO_GNUTLS_SESSION)->tls_session;
}

/* libmicrohttpd has no call for an interim reply, but writes nothing while a handler runs. Half of
 * one would garble the real reply, so none is sent unless the socket has room. */
void http_exchange_reassure(const struct http_exchange *exchange)
{
    static const char interim[] = "HTTP/1.1 100 Continue\r\n\r\n";
    const size_t length = sizeof interim - 1;
    const struct connection *connection = (const struct connection *)exchange;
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

void http_connection_linger(struct connection *connection)
{
    if (connection->loan)
        gnutls_bye(session_of(connection->mhd), GNUTLS_SHUT_WR);
    listener_linger(socket_of(connection->mhd));
}

static struct connection *connection_new(struct http_server *server, struct MHD_Connection *mhd)
{
    struct connection *connection = g_new0(struct connection, 1);
    connection->server = server;
    connection->mhd = mhd;
    connection->text = g_string_new(NULL);
    listener_peer_host(
        MHD_get_connection_info(mhd, MHD_CONNECTION_INFO_CLIENT_ADDRESS)->client_addr,
        connection->peer);
    if (server->tls)
        connection->loan = tls_identity_lend(server->identity, session_of(mhd));
    connection->seat = roster_adopt(server->roster, socket_of(mhd));
    return connection;
}

void http_connection_notify(void *server, struct MHD_Connection *mhd, void **state,
                            enum MHD_ConnectionNotificationCode event)
{
    struct connection *connection = *state;
    if (event == MHD_CONNECTION_NOTIFY_STARTED) {
        *state = connection_new(server, mhd);
    } else if (connection) {
        roster_leave(connection->server->roster, connection->seat);
        tls_loan_end(connection->loan);
        g_string_free(connection->text, true);
        g_free(connection->visitor.token);
        g_free(connection);
    }
}
