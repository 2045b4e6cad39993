/* The members of etcd that a local cluster with several masters has. */
#pragma once

#include "fuse/cli/local/local_cluster.h"

/* Checks that etcd is installed, and chooses ports for members that have none. */
int local_etcd_prepare(struct local_cluster *cluster);
const char *local_etcd_urls(const struct local_cluster *cluster);
/* Starts the members that are not running. Fails if one that it has started has exited. */
int local_etcd_advance(struct local_cluster *cluster);
