/* Which chunkservers a transfer has used, and what went wrong there. Thread-safe. */
#pragma once

#include "fuse/cli/transfer/transfer.h"

struct server_tally *server_tally_new(struct transfer *transfer);
void server_tally_free(struct server_tally *tally);

/* The client's hook. With -v, each new failure is printed at once. */
void server_tally_add(void *tally, const struct server_use *use);

char *server_tally_last_failure(struct server_tally *tally); /* to be freed; NULL if none */

/* With -v, a line for each server. */
void server_tally_report(struct server_tally *tally);
