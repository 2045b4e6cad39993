/* What the masters of a cluster keep in etcd: who leads, and the latest changes. Thread-safe.
 *
 * Every call is one try. -E_UNREACHABLE leaves open whether it took effect, or still will. */
#pragma once

#include "common/wire/messages.h"
#include "master/log/etcd/etcd.h"

enum {
    SHARED_LOG_FORMAT = 2,
    SHARED_LOG_PART_MAX = 512 << 10, /* etcd takes 1.5 MiB in a request */
    SHARED_LOG_KEY_WEIGHT = 256,     /* about what a key costs etcd, besides its value */
};

/* One instant. */
struct log_state {
    bool founded;
    struct log_charter charter;
    struct log_leader leader;
    uint64_t leader_revision; /* changes with each renewal */
    struct log_point head;
};

int shared_log_look(struct etcd *etcd, uint64_t patience_ms, struct arena *arena,
                    struct log_state *state, struct error *error);

/* Starts a log at `head`, unless there is one. */
int shared_log_found(struct etcd *etcd, const struct log_charter *charter,
                     const struct log_point *head, struct error *error);

/* These return -ESTALE if their condition does not hold. */

/* If neither the leader's key nor the head has changed since `seen`. */
int shared_log_claim(struct etcd *etcd, const struct log_state *seen, const struct log_leader *own,
                     struct error *error);
/* If `own` leads: stores `next`, which is `own` again for a renewal. */
int shared_log_set_leader(struct etcd *etcd, const struct log_leader *own,
                          const struct log_leader *next, uint64_t patience_ms, struct error *error);
/* If `own` leads. Parts go in order, and the last one moves the head. 0 also if it has done so. */
int shared_log_append(struct etcd *etcd, const struct log_leader *own, const struct log_batch *part,
                      uint64_t patience_ms, struct meanwhile *meanwhile, struct error *error);
/* If `own` leads: deletes the batches that start before `position`. Yields etcd's revision. */
int shared_log_trim(struct etcd *etcd, const struct log_leader *own, uint64_t position,
                    uint64_t *revision, struct error *error);

struct log_parts {
    struct log_batch *items;
    size_t items_count;
};

/* Up to `limit` parts in order: from the one at `offset` of the batch that follows the position
 * `after`, or from the next that exists, to those that end at `head`. */
int shared_log_read(struct etcd *etcd, uint64_t after, uint64_t offset, uint64_t head,
                    unsigned limit, struct arena *arena, struct log_parts *parts,
                    struct error *error);

/* Whether the log, which ends at `head`, has passed through `point` and still reaches back to it.
 */
int shared_log_has(struct etcd *etcd, const struct log_point *point, const struct log_point *head,
                   bool *has, struct error *error);

/* The masters that have joined. A listed one has only its `address` and `id`. */
int shared_log_members(struct etcd *etcd, struct arena *arena, struct master_list *list,
                       struct error *error);
int shared_log_set_member(struct etcd *etcd, const char *address, uint64_t id, /* 0 removes it */
                          struct error *error);
