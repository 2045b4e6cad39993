/* One term of a master: it builds the layers beneath, and starts and stops them. */
#pragma once

#include "master/api/api.h"
#include "master/tasks/task_context.h"

struct master_settings {
    uint64_t session_timeout_ms;
    uint64_t max_leases;    /* 0 for no limit */
    uint64_t store_reserve; /* bytes of the store's disk that are kept for deleting */
    struct cluster_settings cluster;
    uint64_t trash_time_ms;
    struct authority_settings authority;
    bool metalog; /* it counts only for a single master */
    uint64_t max_threads;
    struct configuration *configuration; /* that these have come from */
};

struct master {
    struct api api; /* has the layers, which are the master's to free */
    bool owns_store;
    struct fsck_runs *fsck;
    struct task_context task_context;
    struct reaper *reaper;
    struct retention *retention;
    struct chunk_tasks *chunk_tasks;
};

/* `path` is the data folder, which the caller has claimed for the cluster `cluster_id`. */
int master_open(const char *path, uint64_t cluster_id, const struct master_settings *settings,
                struct master **master, struct error *error);
/* The same on a store that outlives the result, as `peers` must. */
int master_open_term(struct store *store, uint64_t cluster_id,
                     const struct master_settings *settings, struct peers *peers,
                     struct master **master, struct error *error);
/* Takes the settings that are live. */
void master_configure(struct master *master, const struct master_settings *settings);
/* Whether a step in replacing the keys waits for this term to end. */
bool master_wants_new_term(const struct master *master);
void master_add_routes(struct master *master, struct http_server *server);
void master_start(struct master *master); /* the background work */
void master_stop(struct master *master);  /* ends it, and wakes handlers that wait */
void master_free(struct master *master);
