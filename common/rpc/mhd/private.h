/* The server's transport, on libmicrohttpd: port.c (start and stop), connection.c (one caller's
 * socket), request.c and response.c. */
#pragma once

#include <microhttpd.h>

#include "common/rpc/mhd/door.h"
#include "common/rpc/mhd/tls_input.h"
#include "common/rpc/mhd/workers.h"
#include "common/rpc/server_transport.h"

struct http_port {
    int listener;
    struct roster *roster;
    struct workers *workers;
    struct door *door;
};

struct socket_connection {
    struct connection base;
    struct work work;
    int fd;
    struct MHD_Daemon *daemon;  /* NULL once only `lingering` is left */
    struct MHD_Connection *mhd; /* NULL once libmicrohttpd has closed the socket */
    struct roster *roster;
    struct seat *seat;
    struct tls_loan *loan; /* NULL without TLS */
    struct tls_input input;
    bool saw_hang_up;
    bool lingering; /* `fd` is a duplicate, from which an unwanted body is read and dropped */

    /* Of the current request. */
    bool has_request;
    bool parked;
    bool unread; /* the reply leaves the body unread */
    long (*produce)(struct http_exchange *exchange, uint8_t *buffer, size_t room);
};

/* As a door_plan's `serve`. */
bool connection_open(void *server, int fd, struct seat *seat, const struct sockaddr *peer,
                     socklen_t length);
/* From now on drops what the caller sends, until it hangs up or its seat's time is over. Closing
 * with unread bytes would reset the connection, and the caller would lose the reply. */
void connection_linger(struct socket_connection *connection);

/* Before a wait for more of a body: passes on what has come. False if the connection must end. */
bool request_catch_up(struct socket_connection *connection);

/* libmicrohttpd's callbacks. */
enum MHD_Result request_on_step(void *connection, struct MHD_Connection *mhd, const char *path,
                                const char *method, const char *version, const char *data,
                                size_t *length, void **state);
void request_on_end(void *connection, struct MHD_Connection *mhd, void **state,
                    enum MHD_RequestTerminationCode how);

/* Finishes the request and queues its reply, unless its handler parks it. */
enum MHD_Result response_send(struct socket_connection *connection);
