/* Gets the chunkserver's certificates from the master. */
#pragma once

#include "common/master_link.h"
#include "common/tls_keeper.h"

struct certificate_source {
    struct master_link *link;
    struct caller caller;
};

struct tls_issuer certificate_issuer(struct certificate_source *source);
