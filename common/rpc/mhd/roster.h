/* A server's connections: how many each peer has, and which must go. Thread-safe.
 *
 * A connection is a *stranger* until it shows a token or a grant, and a *member* from then on.
 * Strangers have room of their own, in which a new one displaces an old one, so no number of them
 * keeps a caller out. A connection is cut by shutting its socket down; its owner then closes it. */
#pragma once

#include <glib.h>

#include "common/rpc/http_limits.h"

enum seat_phase {
    SEAT_WAITING, /* for a handshake or the header of a request */
    SEAT_FLOWING, /* a body is coming in, or a reply is going out */
    SEAT_WORKING, /* the server is, so no clock runs */
};

struct roster;
struct seat; /* one connection */

/* Lowers the limits to what the process may open. */
struct roster *roster_new(const struct http_limits *limits);
void roster_free(struct roster *roster); /* once all have left */

/* Seats a stranger, which is waiting. NULL if none can be displaced for it. */
struct seat *roster_enter(struct roster *roster, int fd, const char *host);
void roster_leave(struct roster *roster, struct seat *seat); /* before the socket is closed */

/* Makes it a member, if need be in place of an idle one. -E_BUSY names the limit. */
int roster_promote(struct roster *roster, struct seat *seat, struct error *error);

/* Cuts the connections whose time is up. Returns how soon to call it again, or -1 if it is empty.
 */
int roster_sweep(struct roster *roster);
/* Callers are being turned away, so for a while slow bodies get no more time than strangers. */
void roster_note_pressure(struct roster *roster);
/* The process is out of descriptors: cuts a connection that is not in use, if there is one. */
void roster_shed(struct roster *roster);

/* The connection goes on with a duplicate of its socket. */
void roster_move(struct roster *roster, struct seat *seat, int fd);

/* For the connection's owner. These are cheap, and take no lock. */
void seat_begin(struct seat *seat, enum seat_phase phase);  /* starts the clock afresh */
void seat_resume(struct seat *seat, enum seat_phase phase); /* leaves it as it is */
bool seat_is_member(const struct seat *seat);
bool seat_is_cut(const struct seat *seat);
