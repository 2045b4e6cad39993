/* How far a live chunkserver can be counted on. Whoever chooses among servers asks this. */
#pragma once

#include "master/chunks/census/servers.h"

/* From the best to the worst. */
enum standing {
    STANDING_GOOD,
    /* It says that its link is slow, or every disk that has room. It does all that it is asked, so
     * it is passed over only where that costs no redundancy. */
    STANDING_SLOW,
    STANDING_DOUBTED, /* a mount or a job has had trouble with it lately */
    /* And its transfers fail one after another, as when it cannot reach the other chunkservers. It
     * gets none that can wait, and writers do not wait for any that it would have to make. This is
     * never said of half of the servers. */
    STANDING_FAILING,
};

enum standing standing_of(const struct census *census, const struct server *server);

void standing_note_trouble(const struct census *census, struct server *server);
/* Unless it has failed for damage in its sources, or may have needed no other server. */
void standing_note_transfer(const struct census *census, struct server *server, bool failed);
void standing_note_return(const struct census *census, struct server *server); /* or a restart */
void standing_note_heartbeat(struct census *census,
                             struct server *server); /* once it is taken in */

/* Whether a mount's complaint of this age was about an absence that has ended since. */
bool standing_has_outlived(const struct census *census, const struct server *server,
                           uint64_t age_ms);

/* Brings the census's `pace` up to date. */
void standing_review(struct census *census);
