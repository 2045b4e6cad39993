/* The credentials of an HTTP client. Each connection has a copy of the header that carries the
 * token, so they can be replaced while requests are under way.
 *
 * On loopback no certificate may vouch for a master, and any user can take a free port. So there
 * the token goes only to a user who has it anyway, or could make one. */
#include <sys/stat.h>
#include <unistd.h>

#include "common/auth/token.h"
#include "common/rpc/curl/private.h"

static uid_t claimed_master_uid(const char *token)
{
    SCOPED_ARENA(arena);
    struct token_claims claims;
    return token && token_peek(token, &arena, &claims, NULL) == 0 ? claims.master_uid : 0;
}

void http_client_set_credentials(struct http_client *http, const struct credentials *credentials)
{
    struct stat file;
    uid_t file_uid = credentials->path && stat(credentials->path, &file) == 0 ? file.st_uid : 0;
    uid_t master_uid = claimed_master_uid(credentials->token);
    pthread_mutex_lock(&http->lock);
    http->file_uid = file_uid;
    http->master_uid = master_uid;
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
    transfer->vetted = false;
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

static bool may_have_token(struct http_client *http, uid_t uid)
{
    pthread_mutex_lock(&http->lock);
    const char *token = http->credentials.token;
    bool may = uid == 0 || uid == geteuid() || uid == http->master_uid || uid == http->file_uid ||
               !token || token_is_greeting(token);
    pthread_mutex_unlock(&http->lock);
    return may;
}

int http_credentials_vet(struct http_transfer *transfer, struct port_end ours,
                         struct port_end theirs)
{
    const struct speech *speech = &transfer->speech;
    if (transfer->vetted || !transfer->now.request->to_master || speech->tls || speech->tls_off)
        return 0;
    uid_t uid;
    transfer->vetted = !port_owner_find(ours, theirs, &uid) || may_have_token(transfer->http, uid);
    if (transfer->vetted)
        return 0;
    return error_set(&transfer->error, -E_TLS,
                     "%s: the port is held by user %u, who is not known to run this cluster's "
                     "master, so the token was not sent; if the master does run as that user, make "
                     "new credentials, or give the file to that user",
                     transfer->address, uid);
}
