/* Keys and X.509 certificates, all as PEM text: the cluster's authority, and what it signs for
 * servers. New keys are P-256. Thread-safe, and without I/O. Free returned text with g_free. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#include "common/base/error.h"

/* The organizational unit of a chunkserver's certificate. No caller takes its holder for a master,
 * whatever names it carries. */
#define CERTIFICATE_UNIT_CHUNKSERVER "gfsfs chunkserver"
#define CERTIFICATE_UNIT_MASTER "gfsfs master"

enum {
    CERTIFICATE_NAMES_MAX = 100
};

struct certified_key {
    char *key;         /* secret */
    char *certificate; /* its own first, then those of any intermediate authorities */
};

void certified_key_clear(struct certified_key *pair); /* wipes the key; takes a zeroed one too */
#define SCOPED_CERTIFIED_KEY(name)                                                                 \
    __attribute__((cleanup(certified_key_clear))) struct certified_key name = {0}

/* A new self-signed authority for `cluster`, which never expires. */
int certificate_make_authority(uint64_t cluster, struct certified_key *authority,
                               struct error *error);

/* A new key, and a request that proves possession of it and says nothing else. */
int certificate_make_request(char **key, char **request, struct error *error);

struct certificate_terms {
    const char *unit;         /* one of CERTIFICATE_UNIT_* */
    const char *const *names; /* host names and IP addresses without brackets, then NULL */
    int64_t expires;          /* in seconds since 1970 */
    int64_t issued;           /* likewise; it is good from well before */
};

/* A server's certificate for the key in `request`, followed by the authority's own unless that is
 * self-signed. -EINVAL for a bad request or name. */
int certificate_sign(const struct certified_key *authority, const char *request,
                     const struct certificate_terms *terms, char **certificate,
                     struct error *error);

struct certificate_facts {
    int64_t expires; /* in seconds since 1970 */
    bool is_authority;
};

/* -EINVAL unless both parts can be read and belong together. `facts` may be NULL. */
int certified_key_check(const struct certified_key *pair, struct certificate_facts *facts,
                        struct error *error);

/* The certificates in `text`, without any comments or keys among them. -EINVAL if there is none, or
 * a damaged one. */
int certificate_extract_authorities(const char *text, char **certificates, struct error *error);

/* The certificate of `heir`, signed by `former` in place of itself; for g_free. A server that shows
 * it after its own is trusted by the holders of either (RFC 4210, 4.4: "new with old"). */
int certificate_make_bridge(const struct certified_key *former, const char *heir, char **bridge,
                            struct error *error);
