/* HOST:PORT, where HOST is a name, an IPv4 address, or an IPv6 address in brackets. */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <sys/socket.h>

#include "common/base/error.h"

struct address {
    char host[256]; /* without brackets */
    uint16_t port;
};

enum {
    ADDRESS_PORT_REQUIRED = -1
}; /* as `default_port` */

/* Checks the form only; nothing is resolved. What passes is safe inside a URL. Port 0 passes. */
int address_parse(const char *text, int default_port, struct address *address, struct error *error);
void address_format(const struct address *address, char text[ADDRESS_MAX]);

/* Servers to call, separated by commas, so port 0 is refused. `*addresses` gets at least one
 * HOST:PORT and then NULL; free it with g_strfreev. */
int address_parse_list(const char *text, int default_port, char ***addresses, struct error *error);

/* By its spelling alone: localhost, 127.x.x.x or [::1]. */
bool address_is_loopback(const struct address *address);
bool address_socket_is_loopback(const struct sockaddr *address);

bool address_is_wildcard(const struct address *address); /* 0.0.0.0 or [::] */
