/* The masters and chunkservers. Each runs its program's real `main`, with a command line. */
#pragma once

#include "tests/simulator/world/node.h"

/* Makes them, and etcd if there are several masters, and returns once the cluster takes writes. */
void servers_start(void);
const char *servers_masters(void); /* HOST:PORT,... */

/* Puts a file on the disk of a node that is yet to start. */
void servers_install(struct node *node, const char *name, const char *text);
/* Replaces that file at one stroke, whatever is wrong with the node. */
void servers_reinstall(struct node *node, const char *name, const char *text);

/* What the master has written for the first admin, for g_free; or NULL. */
char *servers_admin_credentials(const struct node *master);
