#include "common/rpc/http_client.h"

#include "common/rpc/http_client_private.h"
#include "common/rpc/http_guard.h"

enum {
    REPLY_SIZE_MAX = 1 << 30
};

static struct curl_slist *headers_new(const char *content_type, const char *expect)
{
    /* A header without a value removes the one that libcurl would add. */
    struct curl_slist *headers = curl_slist_append(NULL, expect);
    headers = curl_slist_append(headers, "Accept:");
    headers = curl_slist_append(headers, PROTOCOL_HEADER ": " G_STRINGIFY(PROTOCOL_VERSION));
    return curl_slist_append(headers, content_type);
}

struct http_client *http_client_new(void)
{
    INVARIANT(curl_global_init(CURL_GLOBAL_DEFAULT) == CURLE_OK);
    struct http_client *http = g_new0(struct http_client, 1);
    http->json_headers = headers_new("Content-Type: application/json", "Expect:");
    http->raw_headers = headers_new("Content-Type:", "Expect:");
    http->wary_headers = headers_new("Content-Type:", "Expect: 100-continue");
    http->trust = tls_trust_new("");
    http->speech = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL);
    http_pool_init(http);
    return http;
}

void http_client_free(struct http_client *http)
{
    if (!http)
        return;
    http_pool_destroy(http);
    curl_slist_free_all(http->json_headers);
    curl_slist_free_all(http->raw_headers);
    curl_slist_free_all(http->wary_headers);
    tls_trust_release(http->trust);
    g_hash_table_destroy(http->speech);
    credentials_clear(&http->credentials);
    g_free(http);
    curl_global_cleanup();
}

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
