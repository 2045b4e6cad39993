/* Counting the kernel's calls: for `gfsfs top`, and for the page that -o metrics serves.
 * docs/reference/monitoring.md lists the names of metrics, which are frozen. */
#pragma once

#include "fuse/mount/daemon.h"

struct mount_metrics *mount_metrics_new(void);
void mount_metrics_free(struct mount_metrics *metrics);

/* Wraps the handlers of `ops`, so that each call is timed. */
void mount_metrics_time(struct mount_metrics *metrics, struct fuse_lowlevel_ops *ops);

void mount_metrics_count_error(struct mount_metrics *metrics, int number); /* a positive errno */
void mount_metrics_count_bytes(fuse_req_t req, fuse_ino_t nodeid, size_t read,
                               size_t written); /* before the reply */

/* Serves the page until mount_metrics_stop, which must come before the client is freed. */
int mount_metrics_start(struct daemon *daemon, struct error *error);
void mount_metrics_stop(struct mount_metrics *metrics);

/* Refuses a value of the option `metrics` that mount_metrics_start would, once the daemon that has
 * the value `before` has gone. `before` may be NULL. */
int mount_metrics_check_change(const char *before, const char *option, struct error *error);
