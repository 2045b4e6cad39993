/* A session goes on under a new daemon, which has none of the events that the old one received. Its
 * leases stay, since they cover what its kernel has cached. */
#pragma once

#include "master/leases/private.h"

/* Sends again what the session has not answered. It needs the mutex. */
void resumption_take(struct sessions *sessions, struct session *session,
                     const struct op_open_session *op);
