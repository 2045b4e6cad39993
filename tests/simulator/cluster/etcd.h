/* A model of three members of etcd, as its gRPC API shows them to the masters.
 *
 * They share one store, which only faults/lost_etcd.c damages. A member serves while it can reach a
 * majority, and holds requests meanwhile, so one may take effect long after its sender has given
 * up. */
#pragma once

enum {
    ETCD_PORT = 2379
};

void etcd_start(void);
