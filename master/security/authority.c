#include "master/security/authority.h"

#include <inttypes.h>
#include <string.h>

#include "common/base/address.h"
#include "common/base/log.h"
#include "common/env/clock.h"
#include "master/security/keys.h"

static int read_certificates(const char *path, char **text, struct error *error)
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
    if ((code = read_certificates(settings->certificates, &signer->certificate, error)) ||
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
    return settings->key ? read_signer(settings, &signer, error)
                         : read_certificates(settings->certificates, &signer.certificate, error);
}

int authority_complete(const struct authority_settings *settings, struct arena *arena,
                       struct signing_key *key, struct error *error)
{
    key->tls_off = settings->tls_off;
    if (!settings->certificates)
        return 0;
    g_autofree char *text = NULL;
    int code = read_certificates(settings->certificates, &text, error);
    if (code)
        return error_wrap(error, -EIO, "the master's tls_ca");
    key->authority = arena_printf(arena, "%s%s", key->authority, text);
    return 0;
}

static int find_signer(const struct authority_settings *settings, struct store *store,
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
        *signer = (struct certified_key){g_strdup(keys.authority_key), g_strdup(keys.authority)};
    return code;
}

/* Rounded up, since a certificate counts whole seconds. */
static int64_t expiry(const struct authority_settings *settings)
{
    return clock_wall().tv_sec + 1 + (int64_t)(settings->lifetime_ms + 999) / 1000;
}

static int handle_sign(struct http_exchange *exchange, const void *request_in, void *reply_out)
{
    const struct certificate_request *request = request_in;
    const struct master *master = exchange->context;
    const struct authority_settings *settings = &master->settings.authority;
    if (request->names_count >= CERTIFICATE_NAMES_MAX)
        return error_set(exchange->error, -EINVAL, "names: there may be up to %d",
                         CERTIFICATE_NAMES_MAX - 1);

    /* A chunkserver that listens on every address is called by the one that the master sees. */
    const char *names[CERTIFICATE_NAMES_MAX + 1] = {0};
    for (size_t i = 0; i < request->names_count; i++)
        names[i] = request->names[i];
    struct address peer;
    if (address_parse(exchange->peer, 0, &peer, NULL) == 0 && !g_strv_contains(names, peer.host))
        names[request->names_count] = peer.host;

    SCOPED_CERTIFIED_KEY(signer);
    g_autofree char *certificate = NULL;
    const struct certificate_terms terms = {CERTIFICATE_UNIT_CHUNKSERVER, names, expiry(settings)};
    int code = find_signer(settings, master->store, &signer, exchange->error);
    if (code == 0)
        code = certificate_sign(&signer, request->request, &terms, &certificate, exchange->error);
    if (code)
        return code;
    g_autofree char *list = g_strjoinv(", ", (char **)names);
    log_info("signed a chunkserver's certificate for %s, as token %016" PRIx64 " asked from %s",
             list, exchange->principal->token, exchange->peer);
    *(struct certificate_reply *)reply_out =
        (struct certificate_reply){arena_text(exchange->arena, certificate), settings->lifetime_ms};
    return 0;
}

void authority_add_routes(struct master *master, struct http_server *server)
{
    http_server_add(server, route_certificate(), handle_sign, master);
}

static char *digest_of(const char *text)
{
    return g_compute_checksum_for_string(G_CHECKSUM_SHA256, text, -1);
}

static int issue_own(void *context, const char *request, const char *const *names,
                     char **certificate, uint64_t *lifetime_ms, struct error *error)
{
    struct own_issuer *own = context;
    SCOPED_ARENA(arena);
    SCOPED_CERTIFIED_KEY(signer);
    if (!own->store)
        own->store = own->self->describe(own->self->context, &arena, &(struct master_status){0});
    const struct certificate_terms terms = {CERTIFICATE_UNIT_MASTER, names, expiry(own->settings)};
    int code = find_signer(own->settings, own->store, &signer, error);
    if (code == 0)
        code = certificate_sign(&signer, request, &terms, certificate, error);
    if (code)
        return code;
    g_autofree char *digest = digest_of(signer.certificate);
    g_strlcpy(own->signer, digest, sizeof own->signer);
    *lifetime_ms = own->settings->lifetime_ms;
    return 0;
}

static bool has_changed(void *context)
{
    const struct own_issuer *own = context;
    g_autofree char *text = NULL;
    if (!own->settings->key || read_certificates(own->settings->certificates, &text, NULL) < 0)
        return false;
    g_autofree char *digest = digest_of(text);
    return strcmp(digest, own->signer) != 0;
}

struct tls_issuer authority_own_issuer(struct own_issuer *own)
{
    return (struct tls_issuer){.issue = issue_own, .has_changed = has_changed, .context = own};
}
