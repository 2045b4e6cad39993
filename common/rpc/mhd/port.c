/* Starting and stopping to serve. */
#include <unistd.h>

#include "common/rpc/mhd/listener.h"
#include "common/rpc/mhd/private.h"

static int begin_serving(struct http_server *server, struct error *error)
{
    struct http_port *port = server->port;
    int code = workers_start(server->threads_max, &port->workers, error);
    const struct door_plan plan = {port->listener, server->tls, port->roster, connection_open,
                                   server};
    return code < 0 ? code : door_open(&plan, &port->door, error);
}

int http_server_start(struct http_server *server, const char *listen, struct error *error)
{
    int fd = listener_open(listen, server->address, error);
    if (fd < 0)
        return fd;
    server->port = g_new0(struct http_port, 1);
    server->port->listener = fd;
    server->tls =
        server->tls_mode == TLS_AUTO ? !listener_is_loopback(fd) : server->tls_mode == TLS_ON;
    server->port->roster = roster_new(&server->limits);
    return begin_serving(server, error);
}

int http_server_drop_tls(struct http_server *server, struct error *error)
{
    INVARIANT(server->tls && !tls_identity_is_set(server->identity));
    door_close(g_steal_pointer(&server->port->door));
    workers_stop(g_steal_pointer(&server->port->workers));
    server->tls = false;
    return begin_serving(server, error);
}

void http_port_close(struct http_port *port)
{
    door_close(port->door);
    close(port->listener);
    workers_stop(port->workers);
    roster_free(port->roster);
    g_free(port);
}
