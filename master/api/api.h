/* What the routes may touch, and those of the namespace and of sessions. Each is an http_handler
 * whose context is the struct api; the messages say what they do. */
#pragma once

#include "common/rpc/http_server.h"
#include "master/api/waiting.h"
#include "master/auth/authority_settings.h"
#include "master/auth/issuer.h"
#include "master/commit/committer.h"
#include "master/log/etcd/peers.h"
#include "master/members/disk_orders.h"
#include "master/members/members.h"
#include "master/metalog/metalog.h"

/* The parts of one term. It is fixed before any route is served, and no lower layer sees it. */
struct api {
    uint64_t cluster_id;
    uint64_t term; /* drawn each time that the master starts, or comes to lead */
    uint32_t keys; /* the number of those that it has begun with */
    uint64_t keys_stage;
    uint64_t session_timeout_ms;
    uint64_t chunk_size;
    struct authority_settings authority;
    struct configuration *configuration;

    struct store *store; /* read it between store_begin_read and store_end */
    struct journal *journal;
    struct peers *peers; /* NULL for a single master */
    struct sessions *sessions;
    struct issuer *issuer;
    struct cluster *cluster;
    struct committer *committer;
    struct metalog *metalog;
    struct members *members;
    struct disk_orders *disk_orders;
    struct waiting *waiting;
};

/* committer_apply_as, with the request's warrant. */
int api_apply(const struct http_exchange *exchange, const struct op *op);

/* owners_check, with the request's token. */
int api_check_owner(const struct http_exchange *exchange, uint64_t session);

/* queues_flush and delegations_flush_tails, for a request. */
int api_flush_queues(const struct http_exchange *exchange, uint64_t directory);

typedef int api_handler(struct http_exchange *exchange, const void *request, void *reply);

/* changes.c */
api_handler api_change;

/* views.c */
api_handler api_getattr, api_lookup, api_list, api_extents, api_xattrs, api_acquire, api_lock_test;

/* resolve.c */
api_handler api_resolve;

/* sessions.c */
api_handler api_session_open, api_session_close, api_session_evict, api_session_poll;

/* session_list.c */
api_handler api_session_list;
bool api_session_exists(void *api, uint64_t session);
/* Those that the request's token may know of, without their locks, leases and rates. */
struct session_list api_visible_sessions(const struct http_exchange *exchange, struct txn *txn);
/* "" if the request's token does not reach the inode. */
const char *api_visible_path(const struct http_exchange *exchange, struct txn *txn, uint64_t ino);

/* overview.c */
api_handler api_locate, api_statfs, api_check_metadata;
