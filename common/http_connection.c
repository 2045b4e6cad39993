/* One caller's connection, from its start to its end. */
#include "common/http_server_private.h"
#include "common/listener.h"

int http_connection_socket(struct MHD_Connection *mhd)
{
    return MHD_get_connection_info(mhd, MHD_CONNECTION_INFO_CONNECTION_FD)->connect_fd;
}

/* libmicrohttpd has no call for an interim reply, but writes nothing while a handler runs. */
void http_exchange_reassure(const struct http_exchange *exchange)
{
    static const char interim[] = "HTTP/1.1 100 Continue\r\n\r\n";
    send(http_connection_socket(((const struct connection *)exchange)->mhd), interim,
         sizeof interim - 1, MSG_DONTWAIT | MSG_NOSIGNAL);
}

void http_connection_notify(void *server, struct MHD_Connection *mhd, void **state,
                            enum MHD_ConnectionNotificationCode event)
{
    struct connection *connection = *state;
    if (event == MHD_CONNECTION_NOTIFY_STARTED) {
        *state = connection = g_new0(struct connection, 1);
        connection->server = server;
        connection->mhd = mhd;
        connection->text = g_string_new(NULL);
        listener_peer_host(
            MHD_get_connection_info(mhd, MHD_CONNECTION_INFO_CLIENT_ADDRESS)->client_addr,
            connection->peer);
    } else if (connection) {
        g_string_free(connection->text, true);
        g_free(connection->visitor.token);
        g_free(connection);
    }
}
