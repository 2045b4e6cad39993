/* One term of a master: its store, its sessions and its cluster. Thread-safe. */
#pragma once

#include "common/base/metrics.h"
#include "common/rpc/http_server.h"
#include "master/cluster/cluster_settings.h"
#include "master/security/authority_settings.h"
#include "master/store/store.h"

struct master_settings {
    uint64_t session_timeout_ms;
    uint64_t store_reserve; /* bytes of the store's disk that are kept for deleting */
    struct cluster_settings cluster;
    uint64_t trash_time_ms;
    struct authority_settings authority;
};

struct master_counters {
    struct counter operations;
    struct histogram commits;
};

/* Nothing here but the counters changes once master_open has returned. */
struct master {
    struct master_settings settings;
    uint64_t cluster_id;
    uint64_t term;       /* drawn each time that it starts, or comes to lead */
    uint32_t chunk_salt; /* likewise: for chunks_new_id */
    struct store *store; /* read it between store_begin_read and store_end */
    bool owns_store;
    struct peers *peers; /* NULL for a single master */
    struct issuer *issuer;
    struct journal *journal;
    struct committer *committer;
    struct sessions *sessions;
    struct housekeeper *housekeeper;
    struct caretaker *caretaker;
    struct cluster *cluster; /* opened last, so cluster_open may read the store but not submit */
    struct master_counters counters;
};

/* `path` is the data folder, which the caller has claimed for the cluster `cluster_id`. */
int master_open(const char *path, uint64_t cluster_id, const struct master_settings *settings,
                struct master **master, struct error *error);
/* The same on a store that outlives the result, as `peers` must. */
int master_open_term(struct store *store, uint64_t cluster_id,
                     const struct master_settings *settings, struct peers *peers,
                     struct master **master, struct error *error);
void master_add_routes(struct master *master, struct http_server *server);
void master_start(struct master *master); /* the background work */
void master_stop(struct master *master);  /* ends it, and wakes handlers that wait */
void master_free(struct master *master);

/* Applies an operation of the master's own, and returns its error once it is durable; -E_BUSY,
 * -ENOSPC or -EIO if it could not be applied. `result` may be NULL, and points into `arena`.
 *
 * The calling thread may be the one that commits, and so calls cluster_check_position and
 * cluster_chunks_changed: hold no lock that those take. */
int master_submit(struct master *master, const struct op *op, struct arena *arena,
                  struct result *result, struct error *error);

/* The same on behalf of a request, whose warrant is checked as the operation is applied. */
int master_submit_for(struct master *master, const struct http_exchange *exchange,
                      const struct op *op);

/* The log position of the latest durable change. */
uint64_t master_position(struct master *master);

/* False while one of several masters is without its lease, or has lost it for good. */
bool master_leads(struct master *master);

/* Adds what there is to say of other masters. */
void master_add_status(struct master *master, struct arena *arena, struct cluster_status *status);

/* 0, or -ENOSPC or -EIO with a sentence for `status` while the store refuses changes. */
int master_check_writable(struct master *master, struct error *error);
