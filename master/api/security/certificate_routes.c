#include "master/api/security/certificate_routes.h"

#include <inttypes.h>
#include <string.h>

#include "common/base/address.h"
#include "common/base/log.h"
#include "master/auth/authority.h"

static int handle_sign(struct http_exchange *exchange, const void *request_in, void *reply_out)
{
    const struct certificate_request *request = request_in;
    const struct api *api = exchange->context;
    const struct authority_settings *settings = &api->authority;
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
    struct certificate_terms terms = {.unit = CERTIFICATE_UNIT_CHUNKSERVER, .names = names};
    authority_date(settings, api->store, &terms);
    int code = authority_find_signer(settings, api->store, &signer, exchange->error);
    if (code == 0)
        code = certificate_sign(&signer, request->request, &terms, &certificate, exchange->error);
    if (code)
        return code;
    g_autofree char *list = g_strjoinv(", ", (char **)names);
    log_info("signed a chunkserver's certificate for %s, as token %016" PRIx64 " asked from %s",
             list, exchange->principal->token, exchange->peer);
    *(struct certificate_reply *)reply_out = (struct certificate_reply){
        arena_text(exchange->arena, certificate), settings->lifetime_ms, api->keys};
    return 0;
}

void certificate_routes_add(struct api *api, struct http_server *server)
{
    http_server_add(server, route_certificate(), handle_sign, api);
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
    struct certificate_terms terms = {.unit = CERTIFICATE_UNIT_MASTER, .names = names};
    authority_date(own->settings, own->store, &terms);
    int code = authority_find_signer(own->settings, own->store, &signer, error);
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
    SCOPED_CERTIFIED_KEY(signer);
    if (authority_find_signer(own->settings, own->store, &signer, &(struct error){0}) < 0)
        return false;
    g_autofree char *digest = digest_of(signer.certificate);
    return strcmp(digest, own->signer) != 0;
}

struct tls_issuer certificate_own_issuer(struct own_issuer *own)
{
    return (struct tls_issuer){.issue = issue_own, .has_changed = has_changed, .context = own};
}
