/* The server's transport, on libmicrohttpd: port.c (start and stop), connection.c (one caller's
 * socket and requests) and response.c. */
#pragma once

#include <microhttpd.h>

#include "common/rpc/mhd/door.h"
#include "common/rpc/server_transport.h"

struct http_port {
    int listener;
    struct roster *roster;
    struct door *door;
    struct MHD_Daemon *daemon;
};

struct socket_connection {
    struct connection base;
    struct MHD_Connection *mhd;
    struct roster *roster;
    struct seat *seat;
    struct tls_loan *loan; /* NULL without TLS */

    /* Of the current request. */
    long (*produce)(struct http_exchange *exchange, uint8_t *buffer, size_t room);
    bool linger; /* the reply leaves the body unread */
};

/* libmicrohttpd's callbacks. */
void connection_on_event(void *server, struct MHD_Connection *mhd, void **state,
                         enum MHD_ConnectionNotificationCode event);
enum MHD_Result connection_on_request(void *server, struct MHD_Connection *mhd, const char *path,
                                      const char *method, const char *version, const char *data,
                                      size_t *length, void **state);
void connection_on_request_end(void *server, struct MHD_Connection *mhd, void **state,
                               enum MHD_RequestTerminationCode how);

/* Finishes the request, and queues its reply. */
enum MHD_Result response_send(struct socket_connection *connection);
