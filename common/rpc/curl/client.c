/* The life of a client. */
#include "common/rpc/curl/private.h"
#include "common/rpc/http_guard.h"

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
    http->round_trips = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL);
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
    g_hash_table_destroy(http->round_trips);
    credentials_clear(&http->credentials);
    g_free(http);
    curl_global_cleanup();
}
