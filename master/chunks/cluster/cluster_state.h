/* The cluster's own state: the census under its lock, for the tasks and routes that work on it. */
#pragma once

#include <pthread.h>
#include <stdatomic.h>

#include "master/chunks/census/census.h"
#include "master/chunks/cluster/chunk_news.h"
#include "master/chunks/cluster/cluster.h"
#include "master/chunks/cluster/fences.h"
#include "master/chunks/cluster/holdings.h"
#include "master/chunks/cluster/loading.h"
#include "master/chunks/cluster/room.h"
#include "master/chunks/cluster/trend.h"

/* A chunkserver that keeps calling and is not let in. */
struct refusal {
    char *message;
    uint64_t at;
    bool foreign; /* it belongs to another cluster */
};

struct cluster {
    struct store *store;
    struct journal *journal;
    uint32_t chunk_salt; /* drawn for each term */

    /* One change to a server could undo another:
     *   1. A heartbeat makes the server's row from the census, to store a new address.
     *   2. `gfsfs drain` commits a row that says draining.
     *   3. The heartbeat commits its row, which does not.
     * So this is held from making the row until it is committed and in the census. It is taken
     * before `lock`. */
    pthread_mutex_t server_rows_lock;

    /* As room_review last found it, for a commit that finds `lock` taken. */
    pthread_mutex_t outlook_lock; /* taken after `lock` */
    struct room_outlook outlook;
    uint64_t outlook_growth; /* of the news, then */

    struct chunk_news news;
    struct loading loading;
    atomic_uint contenders; /* threads that are waiting for `lock` */
    atomic_bool admitted;   /* the servers that have called so far do not contradict the store */
    _Atomic bool waived;    /* see cluster_waive_position */
    atomic_bool sweeping;   /* a change of policy has yet to reach all its files */
    pthread_mutex_t lock;   /* guards the rest; never held across a commit */
    pthread_cond_t stop;
    pthread_cond_t operations_wanted;
    pthread_cond_t progress; /* a heartbeat has brought news, or time has passed */
    pthread_cond_t review;   /* one of the next two has risen */
    uint64_t reviews_asked, reviews_done;
    bool reviewing; /* the reviewer has taken work from the store or the census */
    bool stopping;
    struct census *census;
    uint64_t advanced_at; /* on clock_ms */
    char *behind;         /* why this store is known to be an old one, or NULL */
    struct unheard *unheard;
    GHashTable *refusals; /* address -> struct refusal */
    uint64_t published;   /* the census has heard of the log up to this position */
    GQueue fences;        /* the oldest first */
    struct trend trend;
    struct holdings holdings;

    /* room.c */
    unsigned awaiting_room; /* threads in room_await */
    uint64_t room_waiters;
    uint64_t orphans_in_use, orphans_settled; /* as in room_note_orphans */
    /* As they were when writers last lost patience; `live_bytes` is 0 if they have not. */
    struct {
        uint64_t last_trash, orphans, live_bytes;
    } given_up;
    uint64_t discarded; /* the position after the trash last gave way */
};

void cluster_lock(struct cluster *cluster);
bool cluster_try_lock(struct cluster *cluster);
void cluster_unlock(struct cluster *cluster);

/* The rest need the lock. */

/* Between the steps of long work: lets in whoever is waiting. */
void cluster_yield(struct cluster *cluster);
/* False once the cluster is stopping. */
bool cluster_rest(struct cluster *cluster, uint64_t duration_ms);
bool cluster_await_progress(struct cluster *cluster);
void cluster_await_operations(struct cluster *cluster); /* or the cluster's stop */
/* For the reviewer: as cluster_rest, but not while a review is asked for. */
bool cluster_rest_reviewer(struct cluster *cluster, uint64_t duration_ms);
/* Has the reviewer carry all changes of policy so far to their chunks, and waits until then. */
void cluster_await_review(struct cluster *cluster, uint64_t until_ms);
/* One step of planning. True if there is more to do. */
bool cluster_plan(struct cluster *cluster);
/* Whether the planner has queued operations for the store. */
bool cluster_wants_operations(const struct cluster *cluster);
/* As cluster_check_position. */
int cluster_check_store(struct cluster *cluster, struct error *error);
size_t cluster_count_awaited(const struct cluster *cluster); /* see cluster_awaits_servers */

/* With the lock. The census's own time stands still while the master does. 0 changes nothing. */
void cluster_set_time(struct cluster *cluster, uint64_t cluster_ms);
