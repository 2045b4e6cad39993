/* Which names of which directories have changed lately, so that a recall does not cost a mount all
 * that it knows of a directory: see view.def. It is only in memory, lasts for one term, and takes
 * at most about 8 MiB. Thread-safe. */
#pragma once

#include "master/leases/sessions.h"

struct name_span {
    uint64_t directory;
    uint64_t since, until; /* versions */
    size_t limit;
};

/* Adds the `cookies` of all names that have changed within the span. False if those are no longer
 * known, or are more than its limit. */
bool name_log_list(struct sessions *sessions, const struct name_span *span, struct arena *arena,
                   struct name_changes *changes);
