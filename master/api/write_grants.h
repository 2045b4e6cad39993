/* Grants to append, and the receipts that show what was appended. `exchange` is one whose context
 * is the struct api. */
#pragma once

#include "master/api/api.h"

/* Adds a grant to the lease of each result whose chunk is still open for the session. */
void grants_for_results(struct http_exchange *exchange, uint64_t session, struct result *results,
                        size_t count);

/* Refuses, in its place in `results`, each commit of bytes that the receipts do not cover. Only the
 * holder of a chunk's write grant ever sees a receipt for it. */
void grants_check_commits(struct http_exchange *exchange, const struct change_request *request,
                          struct result *results);
