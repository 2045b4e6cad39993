#include "master/auth/authority.h"

#include <inttypes.h>
#include <string.h>

#include "common/base/address.h"
#include "common/base/log.h"
#include "common/env/clock.h"
#include "common/rpc/tls_keeper.h"
#include "master/auth/keys.h"
#include "master/auth/token_life.h"
#include "master/store/cluster_time.h"

int authority_read_certificates(const char *path, char **text, struct error *error)
{
    g_autofree char *raw = NULL;
    int code = tls_read_file(path, &raw, error);
    if (code)
        return code;
    code = certificate_extract_authorities(raw, text, error);
    return code ? error_wrap(error, code, "%s", path) : 0;
}

static int read_signer(const struct authority_settings *settings, struct certified_key *signer,
                       struct error *error)
{
    struct certificate_facts facts;
    int code;
    if ((code = authority_read_certificates(settings->certificates, &signer->certificate, error)) ||
        (code = tls_read_file(settings->key, &signer->key, error)))
        return code;
    if ((code = certified_key_check(signer, &facts, error)))
        return error_wrap(error, code, "%s and %s", settings->certificates, settings->key);
    if (!facts.is_authority)
        return error_set(error, -EINVAL,
                         "%s is not the certificate of an authority: it lacks CA:TRUE",
                         settings->certificates);
    if (facts.expires < clock_wall().tv_sec)
        return error_set(error, -EKEYEXPIRED, "the authority in %s has expired",
                         settings->certificates);
    return 0;
}

int authority_check(const struct authority_settings *settings, struct error *error)
{
    SCOPED_CERTIFIED_KEY(signer);
    if (!settings->certificates)
        return settings->key ? error_set(error, -EINVAL, "--tls-ca-key needs --tls-ca") : 0;
    return settings->key
               ? read_signer(settings, &signer, error)
               : authority_read_certificates(settings->certificates, &signer.certificate, error);
}

int authority_complete(const struct authority_settings *settings, struct arena *arena,
                       struct signing_key *key, struct error *error)
{
    key->tls_off = settings->tls_off;
    if (!settings->certificates)
        return 0;
    g_autofree char *text = NULL;
    int code = authority_read_certificates(settings->certificates, &text, error);
    if (code)
        return error_wrap(error, -EIO, "the master's tls_ca");
    key->authority = arena_printf(arena, "%s%s", key->authority, text);
    return 0;
}

int authority_find_signer(const struct authority_settings *settings, struct store *store,
                          struct certified_key *signer, struct error *error)
{
    if (settings->key)
        return read_signer(settings, signer, error) ? error_wrap(error, -EIO, "the master's tls_ca")
                                                    : 0;
    if (!store)
        return error_set(error, -ENOKEY, "this master has no store yet");
    SCOPED_ARENA(arena);
    struct keys_row keys;
    int code = keys_read(store, &arena, &keys, error);
    if (code == 0)
        *signer = (struct certified_key){g_strdup(keys.authority_key),
                                         g_strdup(*keys.bridge ? keys.bridge : keys.authority)};
    return code;
}

void authority_date(const struct authority_settings *settings, struct store *store,
                    struct certificate_terms *terms)
{
    int64_t latest = terms->issued = clock_wall().tv_sec;
    struct txn *txn;
    if (store && store_begin_read(store, &txn, NULL) == 0) {
        int64_t cluster = (int64_t)(cluster_time_now(txn) / 1000);
        terms->issued = MIN(terms->issued, cluster);
        latest = (int64_t)token_life_latest_date(txn);
        store_end(txn, NULL);
    }
    /* Rounded up, since a certificate counts whole seconds. */
    terms->expires = latest + 1 + (int64_t)(settings->lifetime_ms + 999) / 1000;
}
