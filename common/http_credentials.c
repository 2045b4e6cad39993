/* The credentials of an HTTP client. Each connection has a copy of the header that carries the
 * token, so they can be replaced while requests are under way. */
#include "common/http_client_private.h"

void http_client_set_credentials(struct http_client *http, const struct credentials *credentials)
{
    pthread_mutex_lock(&http->lock);
    const struct credentials *old = &http->credentials;
    if (!old->token || old->tls_off != credentials->tls_off ||
        g_strcmp0(old->authority, credentials->authority) != 0) {
        tls_trust_release(http->trust);
        http->trust = tls_trust_new(credentials->authority ? credentials->authority : "");
        g_hash_table_remove_all(http->speech);
        http->speech_version++;
    }
    credentials_clear(&http->credentials);
    credentials_copy(credentials, &http->credentials);
    http->credentials_version++;
    pthread_mutex_unlock(&http->lock);
}

bool http_client_is_tls_off(struct http_client *http)
{
    pthread_mutex_lock(&http->lock);
    bool off = http->credentials.tls_off;
    pthread_mutex_unlock(&http->lock);
    return off;
}

struct curl_slist *http_credentials_headers(struct http_transfer *transfer)
{
    struct http_client *http = transfer->http;
    if (transfer->master_headers && transfer->headers_version == http->credentials_version)
        return transfer->master_headers;
    curl_slist_free_all(transfer->master_headers);
    struct curl_slist *headers = NULL;
    for (const struct curl_slist *plain = http->json_headers; plain; plain = plain->next)
        headers = curl_slist_append(headers, plain->data);
    pthread_mutex_lock(&http->lock);
    transfer->headers_version = http->credentials_version;
    if (http->credentials.token) {
        g_autofree char *line =
            g_strconcat("Authorization: Bearer ", http->credentials.token, NULL);
        headers = curl_slist_append(headers, line);
    }
    pthread_mutex_unlock(&http->lock);
    return transfer->master_headers = headers;
}
