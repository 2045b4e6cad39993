/* Starting and stopping to serve. */
#include <gnutls/abstract.h>
#include <limits.h>
#include <unistd.h>

#include "common/rpc/mhd/listener.h"
#include "common/rpc/mhd/private.h"

enum {
    STACK_SIZE = 1 << 20
};

#define TLS_PRIORITIES                                                                             \
    "NORMAL:-VERS-ALL:+VERS-TLS1.3:+VERS-TLS1.2:-CIPHER-ALL:+AES-128-GCM:+AES-256-GCM:+CHACHA20-"  \
    "POLY1305:-RSA"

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
static struct MHD_Daemon *start_daemon(struct http_server *server)
{
    struct MHD_OptionItem tls_options[] = {
        {server->tls ? MHD_OPTION_HTTPS_PRIORITIES : MHD_OPTION_END, 0, TLS_PRIORITIES},
        {MHD_OPTION_HTTPS_CERT_CALLBACK, 0, no_certificate},
        {MHD_OPTION_END, 0, NULL},
    };
    // clang-format off
    return MHD_start_daemon(
        MHD_USE_THREAD_PER_CONNECTION | MHD_USE_POLL_INTERNAL_THREAD | MHD_USE_ITC |
            MHD_USE_NO_LISTEN_SOCKET | MHD_USE_SUPPRESS_DATE_NO_CLOCK |
            (server->tls ? MHD_USE_TLS : 0),
        0, NULL, NULL, connection_on_request, server,
        MHD_OPTION_ARRAY, tls_options,
        MHD_OPTION_CONNECTION_LIMIT, (unsigned)INT_MAX,
        MHD_OPTION_CONNECTION_MEMORY_LIMIT, server->buffer_size,
        MHD_OPTION_THREAD_STACK_SIZE, (size_t)STACK_SIZE,
        MHD_OPTION_NOTIFY_CONNECTION, connection_on_event, server,
        MHD_OPTION_NOTIFY_COMPLETED, connection_on_request_end, server,
        MHD_OPTION_END);
    // clang-format on
}

static bool serve(void *context, int fd, const struct sockaddr *peer, socklen_t length)
{
    struct http_server *server = context;
    if (!server->tls || tls_identity_is_set(server->identity))
        return MHD_add_connection(server->port->daemon, fd, peer, length) == MHD_YES;
    close(fd);
    return false;
}

static int begin_serving(struct http_server *server, struct error *error)
{
    server->port->daemon = start_daemon(server);
    if (!server->port->daemon)
        return error_set(error, -EIO, "cannot start the HTTP server on %s", server->address);
    const struct door_plan plan = {server->port->listener, server->tls, server->port->roster, serve,
                                   server};
    return door_open(&plan, &server->port->door, error);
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
    MHD_stop_daemon(server->port->daemon);
    server->tls = false;
    return begin_serving(server, error);
}

void http_port_close(struct http_port *port)
{
    door_close(port->door);
    close(port->listener);
    if (port->daemon)
        MHD_stop_daemon(port->daemon);
    roster_free(port->roster);
    g_free(port);
}
