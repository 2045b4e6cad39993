#include "common/master_link.h"

#include "common/address.h"

/* A master answers, or says that it is busy, well within this. */
enum {
    STALL_MS = 8000
};

struct master_link {
    struct http_client *http;
    char **addresses;
    unsigned count;
    _Atomic unsigned current; /* the one to ask first */
};

int master_link_new(struct http_client *http, const char *masters, struct master_link **link,
                    struct error *error)
{
    char **addresses;
    int code = address_parse_list(masters, DEFAULT_MASTER_PORT, &addresses, error);
    if (code)
        return code;
    *link = g_new(struct master_link, 1);
    **link = (struct master_link){
        .http = http, .addresses = addresses, .count = g_strv_length(addresses)};
    return 0;
}

void master_link_free(struct master_link *link)
{
    if (!link)
        return;
    g_strfreev(link->addresses);
    g_free(link);
}

static bool worth_retrying(int code)
{
    return code == -E_UNREACHABLE || code == -E_BUSY;
}

int master_link_try(struct master_link *link, const struct master_call *call,
                    const struct caller *caller, struct error *error)
{
    unsigned first = link->current;
    int kept = 0;
    for (unsigned i = 0; i < link->count; i++) {
        unsigned index = (first + i) % link->count;
        struct http_peer peer = {link->addresses[index], STALL_MS + call->wait_ms};
        struct error cause;
        int code = http_client_call(link->http, &peer, call->route, call->request, call->arena,
                                    call->reply, caller, &cause);
        /* BUSY would promise that nothing was carried out, so silence outranks it. */
        if (code && !(code == -E_BUSY && kept == -E_UNREACHABLE)) {
            kept = code;
            if (error)
                *error = cause;
        }
        if (!worth_retrying(code)) {
            /* A caller with little patience must not spend it on the same silent master again. */
            bool gave_up = code == -ETIMEDOUT || code == -EINTR;
            link->current = (index + gave_up) % link->count;
            return code;
        }
    }
    return kept;
}

int master_link_call(struct master_link *link, const struct master_call *call,
                     const struct caller *caller, struct error *error)
{
    struct backoff backoff = {0};
    for (;;) {
        struct error cause;
        int code = master_link_try(link, call, caller, &cause);
        if (code && error)
            *error = cause;
        if (!worth_retrying(code))
            return code;
        code = backoff_wait(&backoff, cause.retry_after_ms, caller);
        if (code)
            return code;
    }
}
