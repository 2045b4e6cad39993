/* The thread that accepts a server's connections, and keeps its roster's time.
 *
 * A connection stays here until its first byte has come. That byte tells whether the caller
 * speaks TLS, and one that speaks the wrong thing is told so in plain HTTP. */
#pragma once

#include <sys/socket.h>

#include "common/rpc/mhd/roster.h"

struct door_plan {
    int listener; /* stays the caller's */
    bool tls;
    struct roster *roster;
    /* Takes over the socket and its seat. False if it cannot now, for lack of a descriptor. */
    bool (*serve)(void *context, int fd, struct seat *seat, const struct sockaddr *peer,
                  socklen_t length);
    void *context;
};

struct door;

int door_open(const struct door_plan *plan, struct door **door, struct error *error);
void door_close(struct door *door); /* and the connections that it has not passed on */
