/* Transactions on etcd, over gRPC. Keys are relative to the prefix. Thread-safe. */
#pragma once

#include "master/log/etcd/grpc.h"

struct etcd;

/* Checks the settings, which must outlive the result, and sends nothing. */
int etcd_new(const struct etcd_settings *settings, struct etcd **etcd, struct error *error);
void etcd_free(struct etcd *etcd);

/* The writes happen only if all conditions hold. The reads then do not, unless there is none.
 * Conditions are added first. */
struct etcd_txn {
    struct etcd *etcd;
    GString *request;
    bool conditional;
    struct meanwhile *meanwhile; /* the caller may set it */
};

struct etcd_txn etcd_begin(struct etcd *etcd);
void etcd_if_value(struct etcd_txn *txn, const char *key, struct bytes value);
void etcd_if_revision(struct etcd_txn *txn, const char *key, uint64_t revision); /* 0: absent */
void etcd_put(struct etcd_txn *txn, const char *key, struct bytes value);
/* The range is [key, end), or the one key if `end` is NULL. A `limit` of 0 is none. */
void etcd_delete(struct etcd_txn *txn, const char *key, const char *end);
void etcd_get(struct etcd_txn *txn, const char *key, const char *end, unsigned limit);

struct etcd_row {
    const char *key;
    struct bytes value;
    uint64_t revision; /* of its latest change */
};

struct etcd_reply {
    bool succeeded;
    uint64_t revision;
    struct etcd_row *rows; /* of all reads, in order */
    size_t rows_count;
};

/* Ends the transaction. Reads are linearizable. It may be sent to several members in turn, so it
 * must bear repeating, and after -E_UNREACHABLE it may still take effect at any time. A member gets
 * `patience_ms` to answer, and up to four times that after a run of failures. */
int etcd_commit(struct etcd_txn *txn, uint64_t patience_ms, struct arena *arena,
                struct etcd_reply *reply, struct error *error);

const struct etcd_row *etcd_find(const struct etcd_reply *reply, const char *key); /* or NULL */

/* Discards all history before `revision`. */
int etcd_compact(struct etcd *etcd, uint64_t revision, struct error *error);

size_t etcd_member_count(const struct etcd *etcd);
/* Whether that member answers, and has a leader. -EROFS if etcd as a whole has an alarm. */
int etcd_check_member(struct etcd *etcd, size_t index, struct error *error);
/* Turns to the member that leads etcd, if it answers. Any other has to pass each write on to it. */
void etcd_seek_leader(struct etcd *etcd);
