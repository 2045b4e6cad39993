/* Decides whose token a request carries. One for each master process, whether it leads or not.
 * Thread-safe. */
#pragma once

#include "master/api/cluster/self.h"

struct authenticator;

/* Puts the authenticator before all routes of `server`. `self` must outlive the authenticator, and
 * the authenticator the server. */
struct authenticator *authenticator_new(const struct self *self, struct http_server *server);
void authenticator_free(struct authenticator *authenticator);

/* Has every connection's token looked up again at its next request. */
void authenticator_invalidate(struct authenticator *authenticator);
