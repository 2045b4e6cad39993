/* Brings a standby's store up to the head of the shared log. One thread at a time.
 *
 * Equal stores stay equal under one `apply`. But in an upgrade from format 1, each master has had a
 * different part of the log applied by the old release, which stored some things in other rows. So:
 *
 * 1. A store that replays its way from format 1 into format 2 draws an `origin` for its header. A
 *    copy has the origin of its model. So stores with the same origin are equal.
 * 2. A standby whose origin is not the leader's copies the leader's store.
 * 3. Until then its store has all changes and is sound, so it leads if no other master does. The
 *    others then copy that one. */
#pragma once

#include "common/rpc/http_client.h"
#include "master/log/etcd/shared_log.h"
#include "master/store/store.h"

struct follower {
    struct etcd *etcd;
    struct http_client *http;
    struct store *store;
    uint64_t reserve;
    struct caller caller;       /* gone once the master stops */
    bool in_step;               /* with the log, at the last look */
    unsigned shrinkings;        /* how often the size of a read has been cut, after failures */
    struct log_point unsettled; /* where such a commit would take the store; found only once */
};

/* 0 once the store is at `head`. -ENODATA if the log cannot take it there, so that it needs a copy,
 * and -EXDEV if the store has changes that the log never had. */
int follower_catch_up(struct follower *follower, const struct log_point *head, struct error *error);

int follower_read_origin(struct follower *follower, uint64_t *origin, struct error *error);
/* Fails if the store should be replaced with the leader's, though it may keep up with the log. */
int follower_check_store(struct follower *follower, const struct log_leader *leader,
                         struct error *error);

/* Replaces the store with that of the master at `address`, wholly or not at all. */
int follower_copy(struct follower *follower, const char *address, struct error *error);
