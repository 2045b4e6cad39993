#include "common/rpc/http_client.h"

enum {
    REPLY_SIZE_MAX = 1 << 30
};

int http_client_request(struct http_client *http, const struct http_peer *peer,
                        const struct http_request *request, const struct caller *caller,
                        struct error *error)
{
    return http_transfer_finish(http_transfer_begin(http, peer, request, caller), error);
}

static int collect(void *text, const uint8_t *data, size_t length, struct error *error)
{
    if (((GString *)text)->len + length > REPLY_SIZE_MAX)
        return error_set(error, -EMSGSIZE, "the reply is longer than %d bytes", REPLY_SIZE_MAX);
    g_string_append_len(text, (const char *)data, (gssize)length);
    return 0;
}

int http_client_call(struct http_client *http, const struct http_peer *peer,
                     const struct route *route, const void *request, struct arena *arena,
                     void *reply, const struct caller *caller, struct error *error)
{
    g_autoptr(GString) out = g_string_sized_new(500);
    g_autoptr(GString) in = g_string_sized_new(500);
    schema_to_json(route->request(), request, JSON_STYLE_SPARSE, out);
    struct http_request post = {.method = "POST",
                                .target = route->path,
                                .json = true,
                                .to_master = access_needs_token(route->access),
                                .body = out->str,
                                .body_length = out->len,
                                .consume = collect,
                                .context = in};
    int code = http_client_request(http, peer, &post, caller, error);
    if (code == 0 && schema_from_json(route->reply(), in->str, in->len, arena, reply, error) != 0)
        return error_wrap(error, -EPROTO, "%s: the reply to %s", peer->address, route->path);
    return code;
}
