#include "chunkd/certificate.h"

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
    return 0;
}

struct tls_issuer certificate_issuer(struct certificate_source *source)
{
    return (struct tls_issuer){.issue = ask_master, .context = source};
}
