/* Between a server in the census and its row in the store. */
#pragma once

#include "master/chunks/census/servers.h"

struct server_row server_rows_make(const struct census *census, const struct server *server,
                                   struct arena *arena);
void server_rows_take(struct census *census, const struct server_row *row);

/* The wall time after so long, as a row has it; zero for a duration of 0. */
struct timespec server_rows_deadline(uint64_t duration_ms);
