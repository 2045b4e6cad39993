/* A mount's /metrics, which the option `metrics` switches on. docs/reference/monitoring.md lists
 * the names, which are frozen. */
#pragma once

#include "fuse/mount/daemon.h"

/* Wraps the handlers in `ops` so that they are timed; a mount without metrics pays nothing. */
struct mount_metrics *mount_metrics_new(struct fuse_lowlevel_ops *ops);
void mount_metrics_free(struct mount_metrics *metrics);

/* Serves them until mount_metrics_stop, which must come before the client is freed. */
int mount_metrics_start(struct daemon *daemon, struct error *error);
void mount_metrics_stop(struct mount_metrics *metrics);

/* These, and the two above that take `metrics`, do nothing with NULL. */
void mount_metrics_count_error(struct mount_metrics *metrics, int number); /* a positive errno */
void mount_metrics_count_read(struct mount_metrics *metrics, const struct iovec *pieces, int count);
void mount_metrics_count_write(struct mount_metrics *metrics, size_t length);
