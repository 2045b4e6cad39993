/* The keys of the simulated etcd. */
#pragma once

#include "master/log/etcd/protobuf.h"

/* At one instant. Adds all but the header to `response`. */
void etcd_store_transact(struct protobuf request, GString *response);
uint64_t etcd_store_revision(void);
void etcd_store_wipe(void);
