/* Brings a directory of one cluster up to date with a directory of another, one round at a time.
 * It keeps nothing between rounds: the two masters know how far a mirror has come. */
#pragma once

#include <stdatomic.h>

#include "common/rpc/master_link.h"
#include "common/wire/messages.h"

/* One of the two directories. */
struct mirror_site {
    const char *name; /* for people */
    struct master_link *link;
    uint64_t ino;
    struct actor actor;
    const char *masters, *credentials, *root; /* for client_new */
};

struct mirror_order {
    struct mirror_site source, destination;
    uint32_t keep;       /* as in mirror_finish */
    uint64_t max_lag_ms; /* as in mirror_begin */
    uint64_t rate;       /* bytes a second; 0 for no limit */
    bool verify;         /* read the bytes back */
    bool rollback;       /* first take the destination back to the latest round that both have */

    uint64_t timeout_ms;     /* of each call; 0 for none */
    struct caller patience;  /* only its `gone` counts. Any thread may ask it. */
    _Atomic uint64_t *total; /* if not NULL, the round's bytes are first counted into it */
    _Atomic uint64_t *moved; /* may be NULL */
};

/* The report points into `arena`. After a failure, the next round goes on where this one ended. */
int mirror_run_round(const struct mirror_order *order, struct arena *arena,
                     struct mirror_report *report, struct error *error);

/* One request to one end; it is repeated until its work is whole. The message of a failure names
 * the site. Of the order, only the timeout and the patience count. */
int mirror_ask(const struct mirror_order *order, const struct mirror_site *site,
               const struct op_mirror *op, struct arena *arena, struct mirror_state *state,
               struct error *error);
