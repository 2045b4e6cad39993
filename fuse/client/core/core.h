/* What every part of the client stands on.
 *
 * One mutex guards all parts. Unless its header says otherwise, a function of a part is called with
 * that mutex held. It can wait, or drop the mutex, if and only if it takes a `caller`: across such
 * a call only pinned nodes and counted references stay valid. The functions below that drop the
 * mutex ask for one, and the caller of background work is only ever passed in, to a job or a tick.
 */
#pragma once

#include "common/base/log.h"
#include "common/env/clock.h"
#include "common/rpc/master_link.h"
#include "fuse/client/core/hooks.h"
#include "fuse/client/core/listener.h"
#include "fuse/client/core/settings.h"

struct core {
    /* These never change, and need no lock. */
    struct client_settings settings;
    struct client_hooks hooks;
    struct client_listener listener;
    struct http_client *http;
    struct master_link *link;
    struct threads *threads; /* private to this folder */

    struct ledger *ledger;
    struct client_counters counters; /* each part counts its own events */
};

/* Both are called without the mutex, as are those that make and free the other parts. The owner
 * sets `link`, and core_free frees it. */
struct core *core_new(const struct client_settings *settings, const struct client_hooks *hooks,
                      const struct client_listener *listener);
void core_free(struct core *core);

void core_lock(struct core *core);
/* For work that is done without the mutex. core_lock follows. */
void core_unlock(struct core *core, const struct caller *caller);
/* caller_wait, on the mutex. */
int core_wait(struct core *core, const struct caller *caller, pthread_cond_t *cond,
              uint64_t *checked_ms);
/* backoff_wait, without the mutex. */
int core_pause(struct core *core, const struct caller *caller, struct backoff *backoff,
               uint32_t at_least_ms);

enum {
    DISTANT_US = 2000 /* a peer with such a round trip is at another site */
};

bool core_master_is_distant(const struct core *core);

bool core_is_stopping(const struct core *core); /* needs no lock */
