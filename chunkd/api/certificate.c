#include "chunkd/api/certificate.h"

#include "common/base/address.h"

static int ask_master(void *context, const char *request, const char *const *names,
                      char **certificate, uint64_t *lifetime_ms, struct error *error)
{
    struct certificate_source *source = context;
    SCOPED_ARENA(arena);
    struct certificate_request asked = {request, (const char **)names,
                                        g_strv_length((char **)names)};
    struct certificate_reply reply;
    struct master_call call = {route_certificate(), &asked, &reply, &arena, 0};
    int code = master_link_try(source->link, &call, &source->caller, error);
    if (code)
        return code;
    *certificate = g_strdup(reply.certificate);
    *lifetime_ms = reply.lifetime_ms;
    source->keys = reply.keys;
    source->certified = reply.keys + 1;
    return 0;
}

static bool has_changed(void *context)
{
    const struct certificate_source *source = context;
    return source->certified != source->keys + 1;
}

static bool is_tls_off(void *source)
{
    return http_client_is_tls_off(((struct certificate_source *)source)->http);
}

struct tls_issuer certificate_issuer(struct certificate_source *source)
{
    return (struct tls_issuer){.issue = ask_master,
                               .has_changed = has_changed,
                               .is_tls_off = is_tls_off,
                               .context = source};
}

int certificate_check_unneeded(struct certificate_source *source, const char *address,
                               struct error *error)
{
    struct address called;
    INVARIANT(address_parse(address, 0, &called, NULL) == 0);
    if (address_is_wildcard(&called))
        INVARIANT(address_parse(master_link_address(source->link), 0, &called, NULL) == 0);
    if (address_is_loopback(&called) || is_tls_off(source))
        return 0;
    /* Credentials from a folder are chosen at the first call. */
    SCOPED_ARENA(arena);
    struct master_call call = {route_master_role(), &(struct nothing){0},
                               &(struct master_status){0}, &arena, 0};
    int code = master_link_try(source->link, &call, &source->caller, error);
    if (code || is_tls_off(source))
        return code;
    return error_set(
        error, -E_TLS,
        "the credentials do not say `tls: off`, so nobody would call this chunkserver: remove "
        "--tls off, or give it to the master too and use credentials that it makes then");
}
