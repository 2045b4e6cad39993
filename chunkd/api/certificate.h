/* Gets the chunkserver's certificates from the master. */
#pragma once

#include "common/rpc/master_link.h"
#include "common/rpc/tls_keeper.h"

struct certificate_source {
    struct http_client *http;
    struct master_link *link;
    struct caller caller;
    _Atomic uint32_t certified; /* as in a heartbeat */
    _Atomic uint32_t keys;      /* as in its reply */
};

struct tls_issuer certificate_issuer(struct certificate_source *source);

/* For a chunkserver with --tls off, at `address`: -E_TLS if its callers would insist on TLS. */
int certificate_check_unneeded(struct certificate_source *source, const char *address,
                               struct error *error);
