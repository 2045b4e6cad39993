/* The master as a certificate authority. It signs with the operator's key if it has been given one,
 * and else with the cluster's own. The operator's files are read at each use. Thread-safe. */
#pragma once

#include "common/rpc/tls_keeper.h"
#include "master/master.h"
#include "master/self.h"

/* Refuses settings and files that could not be used later. */
int authority_check(const struct authority_settings *settings, struct error *error);

/* Adds the operator's authorities and `tls: off` to what credentials are made from. */
int authority_complete(const struct authority_settings *settings, struct arena *arena,
                       struct signing_key *key, struct error *error);

void authority_add_routes(struct master *master, struct http_server *server);

/* What signs this master's own certificate, whether it leads or not. */
struct own_issuer {
    const struct authority_settings *settings;
    const struct self *self;
    struct store *store; /* if the folder had one at the start, else NULL */
    char signer[65];     /* the digest of the operator's certificate, as of the last signing */
};

struct tls_issuer authority_own_issuer(struct own_issuer *own);
