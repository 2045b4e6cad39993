/* The thread that sends heartbeats and takes the master's answers: see messages/heartbeat.def. */
#pragma once

#include "chunkd/api/chunkd.h"

struct reporter;

/* `address` is where others call this server. If the first master to answer is of another cluster,
 * the reporter ends the process with SIGTERM, and reporter_stop tells why. */
int reporter_start(struct chunkd *chunkd, const char *address, struct reporter **started,
                   struct error *error);

/* Tells the master that the server is leaving, stops the jobs, and frees the reporter. */
int reporter_stop(struct reporter *reporter, struct error *error);
