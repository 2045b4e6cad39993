/* One of several masters. It follows the shared log as a standby, takes over when the leader falls
 * silent, and lets requests through only while it leads. */
#pragma once

#include "master/api/cluster/self.h"
#include "master/log/etcd/settings.h"
#include "master/master.h"
#include "master/store/folder.h"

struct replica;

/* All three must outlive the result. -EINVAL for bad settings. */
int replica_new(struct master_folder *folder, const struct master_settings *master,
                const struct replication_settings *settings, struct replica **replica,
                struct error *error);
/* Takes the settings that are live, for this term and later ones. */
void replica_configure(struct replica *replica, const struct master_settings *settings);
void replica_add_routes(struct replica *replica, struct http_server *server);
const struct self *replica_self(const struct replica *replica); /* after replica_add_routes */
/* `listening` is the server's address. If the replica cannot go on, it sends the process SIGTERM.
 */
void replica_start(struct replica *replica, const char *listening);
/* 0 while the replica `context` leads, or has caught up with a leader: a service_readiness. */
int replica_check_ready(void *context, struct error *obstacle);
/* Resigns, and wakes handlers that wait. Returns why it could not go on, if so. */
int replica_stop(struct replica *replica, struct error *error);
void replica_free(struct replica *replica); /* after the server */
