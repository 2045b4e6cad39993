/* All that a master has only while it leads. It is counted, because a request may outlast it. */
#pragma once

#include "master/log/etcd/peers.h"
#include "master/master.h"

struct term {
    struct peers peers;
    struct master *master;      /* NULL until it is open */
    struct http_server *routes; /* likewise */
    const struct replication_settings *replication;
    struct stranded *callers; /* the process's; set before term_open */
    pthread_t trimmer, watcher;
    _Atomic bool stranded; /* its store is damaged, and no standby can take over */
};

/* Takes `peers->leadership`. */
struct term *term_new(const struct peers *peers);
/* Loads sessions and chunks from the store, and starts the background work. */
int term_open(struct term *term, struct store *store, const struct master_settings *settings,
              const struct replication_settings *replication, struct error *error);
/* Once the leadership has ended: stops all work, and wakes the requests that wait. The term then
 * changes the store no more. */
void term_close(struct term *term);

/* If the store is damaged, hands the lead to a standby, whose store this master can then copy. */
void term_leave_if_damaged(struct term *term);
/* -E_BUSY while that is about to happen, so that a request is tried again rather than failed. */
int term_check_store(struct term *term, struct error *error);

struct term *term_hold(struct term *term);
void term_release(void *term);
