/* Takes what chunkservers and readers say into the census. */
#pragma once

#include "master/chunks/census/servers.h"

/* False, and nothing changes, if a later heartbeat has overtaken this one. */
bool reports_begin(struct census *census, struct server *server, const struct heartbeat *heartbeat);
/* Then its chunks, in as many parts as the caller likes, and then the rest. */
void reports_take_chunks(struct census *census, struct server *server,
                         const struct chunk_report *reports, size_t count);
void reports_end(struct census *census, struct server *server, const struct heartbeat *heartbeat);

/* A reader is not believed: the copy is verified. */
void reports_take_complaint(struct census *census, const struct damage_report *report);

/* Whether the reply to the heartbeat that has just been taken in is to ask for a full report. */
bool reports_want_full(const struct census *census, struct server *server);
