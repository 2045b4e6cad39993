/* The lines of the log that tell who did what, and who was refused. Thread-safe. */
#pragma once

#include "common/rpc/http_server.h"

struct audit *audit_new(void);
void audit_free(struct audit *audit);

/* Takes the arguments of a guard's `witness`. */
void audit_note(struct audit *audit, const struct http_exchange *exchange,
                const struct route *route, const void *request, int code);
