/* libcurl resolves the name, connects and speaks TLS, but no HTTP: its release 7.88 cannot use a
 * plain HTTP/2 connection twice. */
#include "master/log/etcd/channel.h"

#include <curl/curl.h>
#include <openssl/ssl.h>
#include <poll.h>

#include "common/env/clock.h"

struct channel {
    CURL *easy;
    curl_socket_t socket;
    char reason[CURL_ERROR_SIZE];
};

/* Behind libcurl's back, which would otherwise speak HTTP/2 itself. */
static CURLcode ask_for_http2(CURL *easy, void *context, void *unused)
{
    (void)easy;
    (void)unused;
    static const unsigned char protocols[] = {2, 'h', '2'};
    return SSL_CTX_set_alpn_protos(context, protocols, sizeof protocols) == 0 ? CURLE_OK
                                                                              : CURLE_OUT_OF_MEMORY;
}

static int explain(const struct channel *channel, CURLcode result, struct error *error)
{
    bool detailed = *channel->reason && result != CURLE_COULDNT_CONNECT;
    return error_set(error, result == CURLE_OPERATION_TIMEDOUT ? -ETIMEDOUT : -E_UNREACHABLE, "%s",
                     detailed ? channel->reason : curl_easy_strerror(result));
}

int channel_open(const char *url, const struct etcd_settings *settings, uint64_t until_ms,
                 struct channel **channel, struct error *error)
{
    uint64_t now_ms = clock_ms();
    if (now_ms >= until_ms)
        return -ETIMEDOUT;
    INVARIANT(curl_global_init(CURL_GLOBAL_DEFAULT) == CURLE_OK);
    struct channel *new = g_new0(struct channel, 1);
    CURL *easy = new->easy = curl_easy_init();
    INVARIANT(easy);
    curl_easy_setopt(easy, CURLOPT_URL, url);
    curl_easy_setopt(easy, CURLOPT_CONNECT_ONLY, 1L);
    curl_easy_setopt(easy, CURLOPT_CONNECTTIMEOUT_MS, (long)(until_ms - now_ms));
    curl_easy_setopt(easy, CURLOPT_ERRORBUFFER, new->reason);
    curl_easy_setopt(easy, CURLOPT_NOSIGNAL, 1L);
    curl_easy_setopt(easy, CURLOPT_PROXY, "");
    curl_easy_setopt(easy, CURLOPT_QUICK_EXIT, 1L);
    curl_easy_setopt(easy, CURLOPT_HTTP_VERSION, (long)CURL_HTTP_VERSION_1_1);
    curl_easy_setopt(easy, CURLOPT_SSL_ENABLE_ALPN, 0L);
    curl_easy_setopt(easy, CURLOPT_SSL_CTX_FUNCTION, ask_for_http2);
    if (settings->ca) {
        curl_easy_setopt(easy, CURLOPT_CAINFO, settings->ca);
        curl_easy_setopt(easy, CURLOPT_CAPATH, NULL);
    }
    curl_easy_setopt(easy, CURLOPT_SSLCERT, settings->cert);
    curl_easy_setopt(easy, CURLOPT_SSLKEY, settings->key);
    CURLcode result = curl_easy_perform(easy);
    if (result == CURLE_OK)
        result = curl_easy_getinfo(easy, CURLINFO_ACTIVESOCKET, &new->socket);
    int code = result == CURLE_OK ? 0 : explain(new, result, error);
    if (code < 0)
        channel_close(new);
    else
        *channel = new;
    return code;
}

void channel_close(struct channel *channel)
{
    curl_easy_cleanup(channel->easy);
    g_free(channel);
    curl_global_cleanup();
}

ssize_t channel_send(struct channel *channel, struct bytes bytes, struct error *error)
{
    size_t sent;
    CURLcode result = curl_easy_send(channel->easy, bytes.data, bytes.length, &sent);
    if (result == CURLE_AGAIN)
        return 0;
    return result == CURLE_OK ? (ssize_t)sent : explain(channel, result, error);
}

ssize_t channel_receive(struct channel *channel, void *buffer, size_t room, struct error *error)
{
    size_t received;
    CURLcode result = curl_easy_recv(channel->easy, buffer, room, &received);
    if (result == CURLE_AGAIN)
        return 0;
    if (result != CURLE_OK)
        return explain(channel, result, error);
    return received > 0 ? (ssize_t)received
                        : error_set(error, -E_UNREACHABLE, "it has closed the connection");
}

int channel_wait(struct channel *channel, bool sending, uint64_t until_ms)
{
    uint64_t now_ms = clock_ms();
    if (now_ms >= until_ms)
        return -ETIMEDOUT;
    struct pollfd wanted = {.fd = channel->socket, .events = sending ? POLLIN | POLLOUT : POLLIN};
    poll(&wanted, 1, (int)MIN(until_ms - now_ms, INT_MAX));
    return 0;
}
