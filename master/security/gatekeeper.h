/* Decides whose token a request carries. One for each master process, whether it leads or not.
 * Thread-safe. */
#pragma once

#include "master/self.h"

struct gatekeeper;

/* Puts the gatekeeper before all routes of `server`. `self` must outlive the gatekeeper, and the
 * gatekeeper the server. */
struct gatekeeper *gatekeeper_new(const struct self *self, struct http_server *server);
void gatekeeper_free(struct gatekeeper *gatekeeper);

/* Has every connection's token looked up again at its next request. */
void gatekeeper_doubt_all(struct gatekeeper *gatekeeper);
