/* The options of gfsfs-master. Only the main thread reads them. */
#pragma once

#include "common/env/service.h"
#include "common/rpc/tls_keeper.h"
#include "master/master.h"
#include "master/metalog/recover.h"

#define MASTER_PROGRAM "gfsfs-master"

struct settings {
    const char *data;
    const char *listen;
    struct service_settings service;
    uint64_t session_timeout_ms;
    uint64_t max_leases;
    uint64_t store_reserve;
    uint64_t store_cache;
    uint64_t trash_time_ms;
    struct cluster_settings cluster;
    struct replication_settings replication;
    struct tls_settings tls;
    struct authority_settings authority;
    struct http_limits limits;
    uint64_t max_threads;
    bool metalog;
    bool recover;
    bool accept_loss;
    const char *restore;
    bool leave_etcd;
    bool rescue;
};

/* As options_parse. It also refuses options that do not go together. */
int settings_parse(int argc, char **argv, struct arena *arena, struct settings *settings,
                   struct error *error);
/* For settings that settings_parse has made of these arguments. */
struct configuration *settings_follow(int argc, char **argv, struct settings *settings);

/* After --recover: keeps what the cluster had, unless something other than the default is given. */
void settings_resume(struct settings *settings, const struct former_settings *former);

struct master_settings settings_for_term(const struct settings *settings);
