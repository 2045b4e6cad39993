/* Has the authority sign the certificates of chunkservers, and this master's own. */
#pragma once

#include "common/rpc/tls_keeper.h"
#include "master/api/api.h"
#include "master/api/cluster/self.h"

void certificate_routes_add(struct api *api, struct http_server *server);

/* What signs this master's own certificate, whether it leads or not. */
struct own_issuer {
    const struct authority_settings *settings;
    const struct self *self;
    struct store *store; /* if the folder had one at the start, else NULL */
    char signer[65];     /* the digest of the operator's certificate, as of the last signing */
};

struct tls_issuer certificate_own_issuer(struct own_issuer *own);
