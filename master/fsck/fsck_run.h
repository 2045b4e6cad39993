/* One run of fsck: the metadata, then every copy of the chunks under an inode, then the files that
 * use a faulty chunk. It has a thread of its own. */
#pragma once

#include "master/chunks/cluster/cluster_state.h"

struct fsck_run {
    struct cluster *cluster;
    uint64_t id;
    uint64_t ino;
    pthread_t thread;

    /* Guarded by the cluster's lock. The lists of the report, and the rest, are the thread's own
     * until report.done. */
    uint64_t polled_at;
    struct fsck_report report;
    struct arena arena;
    int code;
    struct error error;
};

enum {
    FSCK_UNPOLLED_MS = 60000
}; /* then the run gives up */

void *fsck_run_work(void *argument); /* a struct fsck_run */
