/* One round, as the files of this folder share it. */
#pragma once

#include "fuse/mirror/mirror.h"

struct round {
    const struct mirror_order *order;
    uint64_t run;
    const char *base; /* the round before; empty if there is none */
    const char *name;
    struct bytes cursor; /* where the destination wants it to go on */
};

/* calls.c */

struct caller round_caller(const struct mirror_order *order);
/* The page after `from`, with about so many bytes in its ranges. */
int round_fetch_steps(const struct round *round, struct bytes from, uint64_t bytes,
                      struct arena *arena, struct steps_page *page, struct error *error);

/* sender.c: sends all pages, and adds them up in the report. */
int round_send(const struct round *round, struct mirror_report *report, struct error *error);
