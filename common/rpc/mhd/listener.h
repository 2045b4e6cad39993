/* The socket work that the HTTP server does itself, because libmicrohttpd does not tell causes. */
#pragma once

#include <sys/socket.h>

#include "common/base/address.h"

/* Listens on HOST:PORT, and returns the descriptor. `bound` gets the address with its real port. */
int listener_open(const char *text, char bound[ADDRESS_MAX], struct error *error);

bool listener_is_loopback(int fd);

/* The numeric host of a peer: in brackets if IPv6, and plain if IPv4 came to an IPv6 socket. */
void listener_peer_host(const struct sockaddr *peer, char host[ADDRESS_MAX]);
