/* The options of gfsfs-chunkd. */
#pragma once

#include "common/env/service.h"
#include "common/rpc/tls_keeper.h"

struct chunkd_settings {
    struct option_texts data;
    const char *master;
    const char *credentials;
    const char *listen;
    const char *advertise;
    const char *host;
    const char *_Atomic rack;
    const char *_Atomic zone;
    struct option_texts labels;
    struct option_texts disk_labels; /* DIR=LABEL */
    uint64_t reserve;
    uint64_t capacity;
    _Atomic uint64_t max_transfers;
    _Atomic uint64_t disk_timeout_ms;
    bool accept_empty;
    struct tls_settings tls;
    struct http_limits limits;
    struct service_settings service;
};

/* As options_parse. It also checks the addresses, and fills in `host`. */
int chunkd_settings_parse(int argc, char **argv, struct arena *arena,
                          struct chunkd_settings *settings, struct error *error);

/* For settings that chunkd_settings_parse has made of these arguments. */
struct configuration *chunkd_settings_follow(int argc, char **argv,
                                             struct chunkd_settings *settings);

/* The address for others to call, once the server listens on `bound`. */
void chunkd_settings_address(const struct chunkd_settings *settings, const char *bound,
                             char text[ADDRESS_MAX]);
