/* Calls to whichever of a cluster's masters leads. Thread-safe. */
#pragma once

#include "common/rpc/keyring.h"

struct master_link;

/* `masters` is HOST[:PORT],... `http` must outlive the link. */
int master_link_new(struct http_client *http, const char *masters, struct master_link **link,
                    struct error *error);
void master_link_free(struct master_link *link);

/* Before the first call. From then on the link sees to the credentials of its HTTP client. */
int master_link_use_credentials(struct master_link *link, const struct keyring_wish *wish,
                                struct error *error);
struct keyring *master_link_keyring(const struct master_link *link); /* NULL before that */

struct master_call {
    const struct route *route;
    const void *request;
    void *reply;
    struct arena *arena;
    uint64_t wait_ms; /* how long the request itself asks the master to wait */
};

/* The master that answered last. It lasts as long as the link. */
const char *master_link_address(const struct master_link *link);

/* How often a leader has answered -E_BUSY, as it does while a call waits for other mounts. */
uint64_t master_link_count_busy(const struct master_link *link);

/* Tries each master once, and any that a standby names. -E_BUSY if none leads. */
int master_link_try(struct master_link *link, const struct master_call *call,
                    const struct caller *caller, struct error *error);

/* Tries again, with backoff, after -E_UNREACHABLE and -E_BUSY. When the caller stops waiting, the
 * code is caller_check's and the message is that of the last failure. */
int master_link_call(struct master_link *link, const struct master_call *call,
                     const struct caller *caller, struct error *error);
