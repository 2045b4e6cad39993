/* Each connection has a libcurl handle of its own: its settings, and its callbacks. */
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>

#include "common/rpc/curl/private.h"

enum {
    BUFFER_SIZE = 256 << 10,
    FAILURE_SIZE_MAX = 16 << 10,
};

static int on_socket(CURL *easy, curl_socket_t fd, int what, void *context, void *unused)
{
    (void)easy, (void)unused;
    struct http_transfer *transfer = context;
    nfds_t i = 0;
    while (i < transfer->socket_count && transfer->sockets[i].fd != fd)
        i++;
    if (what == CURL_POLL_REMOVE) {
        if (i < transfer->socket_count)
            transfer->sockets[i] = transfer->sockets[--transfer->socket_count];
        return 0;
    }
    if (i == HTTP_SOCKETS_MAX)
        return -1;
    transfer->socket_count = MAX(transfer->socket_count, i + 1);
    int events = (what & CURL_POLL_IN ? POLLIN : 0) | (what & CURL_POLL_OUT ? POLLOUT : 0);
    transfer->sockets[i] = (struct pollfd){.fd = fd, .events = (short)events};
    return 0;
}

static curl_socket_t on_open_socket(void *context, curlsocktype purpose, struct curl_sockaddr *to)
{
    (void)purpose;
    struct http_transfer *transfer = context;
    transfer->vetted = false;
    if (!http_speech_may_connect(transfer, &to->addr))
        return CURL_SOCKET_BAD;
    int fd = socket(to->family, to->socktype | SOCK_CLOEXEC, to->protocol);
    /* Idle connections to other servers may hold every descriptor. If busy ones do, the request
     * fails as if the server were away, and is repeated. */
    if (fd < 0 && (errno == EMFILE || errno == ENFILE)) {
        http_pool_give_back(transfer->http);
        fd = socket(to->family, to->socktype | SOCK_CLOEXEC, to->protocol);
    }
    transfer->now.socket_error = fd < 0 ? errno : 0;
    return fd;
}

static int on_connected(void *context, char *their_host, char *our_host, int their_port,
                        int our_port)
{
    struct http_transfer *transfer = context;
    transfer->now.code = http_credentials_vet(transfer, (struct port_end){our_host, our_port},
                                              (struct port_end){their_host, their_port});
    return transfer->now.code ? CURL_PREREQFUNC_ABORT : CURL_PREREQFUNC_OK;
}

static size_t on_read(char *buffer, size_t size, size_t count, void *context)
{
    struct progress *now = &((struct http_transfer *)context)->now;
    const struct http_request *request = now->request;
    size_t length = MIN(size * count, request->body_length - now->offset);
    if (length == 0)
        return 0;
    if (request->produce) {
        length = request->produce(request->context, now->offset, (uint8_t *)buffer, length);
    } else if (now->piece_length) {
        length = MIN(length, now->piece_length);
        memcpy(buffer, now->piece, length);
        now->piece += length;
        now->piece_length -= length;
    } else {
        now->paused = true;
        return CURL_READFUNC_PAUSE;
    }
    now->offset += length;
    return length;
}

static int on_seek(void *context, curl_off_t offset, int origin)
{
    struct progress *now = &((struct http_transfer *)context)->now;
    if (origin != SEEK_SET || (!now->request->produce && (uint64_t)offset != now->offset))
        return CURL_SEEKFUNC_FAIL;
    now->offset = (uint64_t)offset;
    return CURL_SEEKFUNC_OK;
}

long http_handle_status(const struct http_transfer *transfer)
{
    long status = 0;
    curl_easy_getinfo(transfer->easy, CURLINFO_RESPONSE_CODE, &status);
    return status;
}

static size_t on_write(char *data, size_t size, size_t count, void *context)
{
    struct http_transfer *transfer = context;
    const struct http_request *request = transfer->now.request;
    size_t length = size * count;
    if (http_handle_status(transfer) / 100 != 2)
        g_string_append_len(transfer->failure, data,
                            (gssize)MIN(length, FAILURE_SIZE_MAX - transfer->failure->len));
    else if (request->consume)
        transfer->now.code =
            request->consume(request->context, (uint8_t *)data, length, &transfer->error);
    return transfer->now.code ? 0 : length;
}

struct http_transfer *http_handle_new(struct http_client *http, const char *address, bool to_master)
{
    struct http_transfer *transfer = g_new0(struct http_transfer, 1);
    transfer->http = http;
    transfer->link.data = transfer;
    g_strlcpy(transfer->address, address, sizeof transfer->address);
    transfer->url = g_string_new(NULL);
    transfer->failure = g_string_new(NULL);
    transfer->multi = curl_multi_init();
    CURL *easy = transfer->easy = curl_easy_init();
    INVARIANT(transfer->multi && easy);
    curl_multi_setopt(transfer->multi, CURLMOPT_SOCKETFUNCTION, on_socket);
    curl_multi_setopt(transfer->multi, CURLMOPT_SOCKETDATA, transfer);
    curl_easy_setopt(easy, CURLOPT_NOSIGNAL, 1L);
    curl_easy_setopt(easy, CURLOPT_PROXY, "");
    curl_easy_setopt(easy, CURLOPT_HTTP_VERSION, (long)CURL_HTTP_VERSION_1_1);
    curl_easy_setopt(easy, CURLOPT_TCP_NODELAY, 1L);
    curl_easy_setopt(easy, CURLOPT_MAXAGE_CONN, (long)HTTP_POOL_IDLE_MS / 1000);
    curl_easy_setopt(easy, CURLOPT_BUFFERSIZE, (long)BUFFER_SIZE);
    curl_easy_setopt(easy, CURLOPT_UPLOAD_BUFFERSIZE, (long)BUFFER_SIZE);
    curl_easy_setopt(easy, CURLOPT_QUICK_EXIT, 1L); /* an abort does not wait for the resolver */
    curl_easy_setopt(easy, CURLOPT_OPENSOCKETFUNCTION, on_open_socket);
    curl_easy_setopt(easy, CURLOPT_OPENSOCKETDATA, transfer);
    INVARIANT(curl_easy_setopt(easy, CURLOPT_PREREQFUNCTION, on_connected) == CURLE_OK);
    curl_easy_setopt(easy, CURLOPT_PREREQDATA, transfer);
    curl_easy_setopt(easy, CURLOPT_READFUNCTION, on_read);
    curl_easy_setopt(easy, CURLOPT_READDATA, transfer);
    curl_easy_setopt(easy, CURLOPT_SEEKFUNCTION, on_seek);
    curl_easy_setopt(easy, CURLOPT_SEEKDATA, transfer);
    curl_easy_setopt(easy, CURLOPT_WRITEFUNCTION, on_write);
    curl_easy_setopt(easy, CURLOPT_WRITEDATA, transfer);
    http_speech_init(transfer, to_master);
    return transfer;
}

void http_handle_free(struct http_transfer *transfer)
{
    curl_easy_cleanup(transfer->easy);
    curl_multi_cleanup(transfer->multi);
    curl_slist_free_all(transfer->master_headers);
    tls_trust_release(transfer->speech.trust);
    g_string_free(transfer->url, true);
    g_string_free(transfer->failure, true);
    g_free(transfer);
}
