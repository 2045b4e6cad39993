/* Decides whose token a request carries. One for each master process, whether it leads or not.
 * Thread-safe. */
#pragma once

#include "master/self.h"

struct guard;

/* Puts the guard before all routes of `server`. `self` must outlive the guard, and the guard the
 * server. */
struct guard *guard_new(const struct self *self, struct http_server *server);
void guard_free(struct guard *guard);

/* Has every connection's token looked up again at its next request. */
void guard_doubt_all(struct guard *guard);
