/* Each connection has a libcurl handle of its own, which the calling thread drives through the
 * socket interface. So there is no hand-off, a body can be fed in steps, and stalls are timed here.
 */
#include "common/http_client.h"

#include <curl/curl.h>
#include <inttypes.h>
#include <linux/sockios.h>
#include <poll.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/socket.h>

#include "common/clock.h"

enum {
    BUFFER_SIZE = 256 << 10,
    IDLE_PER_PEER_MAX = 64,
    IDLE_MS = 60000, /* well under the servers' timeout, so that reuse does not race with it */
    SOCKETS_MAX = 4, /* the resolver's, and one for each address family while connecting */
    FAILURE_SIZE_MAX = 16 << 10,
    REPLY_SIZE_MAX = 1 << 30,
};

struct http_client {
    struct curl_slist *json_headers, *raw_headers;
    pthread_mutex_t lock; /* guards the rest */
    GHashTable *idle;     /* address -> GQueue of struct http_transfer, the latest first */
    uint64_t swept_ms;
};

/* What is reset for each request. */
struct progress {
    const struct http_request *request;
    const struct caller *caller;
    uint64_t stall_ms;
    uint64_t offset;      /* of the next byte that libcurl gets */
    const uint8_t *piece; /* what is left of http_transfer_send's bytes */
    size_t piece_length;
    bool started; /* until then, libcurl's counters are those of the previous request */
    bool paused;
    uint64_t moved; /* bytes in both directions, as of `moved_ms` */
    uint64_t moved_ms;
    uint64_t checked_ms;
    int unsent; /* in the kernel at the last look, or -1 */
    bool over;
    CURLcode result;
    int code; /* not 0 if this side ended the transfer; the message is in the transfer's `error` */
};

struct http_transfer {
    struct http_client *http;
    char address[ADDRESS_MAX];
    CURL *easy;
    CURLM *multi;
    struct pollfd sockets[SOCKETS_MAX];
    nfds_t socket_count;
    GString *url;
    GString *failure;
    GList link; /* in the idle queue */
    uint64_t idle_since_ms;
    struct progress now;
    struct error error;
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
    if (i == SOCKETS_MAX)
        return -1;
    transfer->socket_count = MAX(transfer->socket_count, i + 1);
    int events = (what & CURL_POLL_IN ? POLLIN : 0) | (what & CURL_POLL_OUT ? POLLOUT : 0);
    transfer->sockets[i] = (struct pollfd){.fd = fd, .events = (short)events};
    return 0;
}

static curl_socket_t on_open_socket(void *context, curlsocktype purpose, struct curl_sockaddr *to)
{
    (void)context, (void)purpose;
    return socket(to->family, to->socktype | SOCK_CLOEXEC, to->protocol);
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

static long reply_status(const struct http_transfer *transfer)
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
    if (reply_status(transfer) / 100 != 2)
        g_string_append_len(transfer->failure, data,
                            (gssize)MIN(length, FAILURE_SIZE_MAX - transfer->failure->len));
    else if (request->consume)
        transfer->now.code =
            request->consume(request->context, (uint8_t *)data, length, &transfer->error);
    return transfer->now.code ? 0 : length;
}

static struct http_transfer *transfer_new(struct http_client *http, const char *address)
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
    curl_easy_setopt(easy, CURLOPT_PATH_AS_IS, 1L);
    curl_easy_setopt(easy, CURLOPT_MAXAGE_CONN, (long)IDLE_MS / 1000);
    curl_easy_setopt(easy, CURLOPT_BUFFERSIZE, (long)BUFFER_SIZE);
    curl_easy_setopt(easy, CURLOPT_UPLOAD_BUFFERSIZE, (long)BUFFER_SIZE);
    curl_easy_setopt(easy, CURLOPT_QUICK_EXIT, 1L); /* an abort does not wait for the resolver */
    curl_easy_setopt(easy, CURLOPT_OPENSOCKETFUNCTION, on_open_socket);
    curl_easy_setopt(easy, CURLOPT_READFUNCTION, on_read);
    curl_easy_setopt(easy, CURLOPT_READDATA, transfer);
    curl_easy_setopt(easy, CURLOPT_SEEKFUNCTION, on_seek);
    curl_easy_setopt(easy, CURLOPT_SEEKDATA, transfer);
    curl_easy_setopt(easy, CURLOPT_WRITEFUNCTION, on_write);
    curl_easy_setopt(easy, CURLOPT_WRITEDATA, transfer);
    return transfer;
}

static void transfer_free(struct http_transfer *transfer)
{
    curl_easy_cleanup(transfer->easy);
    curl_multi_cleanup(transfer->multi);
    g_string_free(transfer->url, true);
    g_string_free(transfer->failure, true);
    g_free(transfer);
}

/* Closes the connections of one peer that have been idle since before `*before_ms`. */
static gboolean sweep_peer(void *address, void *queue, void *before_ms)
{
    (void)address;
    struct http_transfer *oldest;
    while ((oldest = g_queue_peek_tail(queue)) && oldest->idle_since_ms < *(uint64_t *)before_ms)
        transfer_free(g_queue_pop_tail_link(queue)->data);
    return oldest == NULL;
}

static struct http_transfer *pool_take(struct http_client *http, const char *address)
{
    pthread_mutex_lock(&http->lock);
    GQueue *queue = g_hash_table_lookup(http->idle, address);
    GList *link = queue ? g_queue_pop_head_link(queue) : NULL;
    pthread_mutex_unlock(&http->lock);
    return link ? link->data : transfer_new(http, address);
}

static void pool_return(struct http_transfer *transfer)
{
    struct http_client *http = transfer->http;
    uint64_t now_ms = transfer->idle_since_ms = clock_ms();
    pthread_mutex_lock(&http->lock);
    GQueue *queue = g_hash_table_lookup(http->idle, transfer->address);
    if (!queue) {
        queue = g_new0(GQueue, 1);
        g_hash_table_insert(http->idle, g_strdup(transfer->address), queue);
    }
    g_queue_push_head_link(queue, &transfer->link);
    GList *surplus = queue->length > IDLE_PER_PEER_MAX ? g_queue_pop_tail_link(queue) : NULL;
    if (now_ms > http->swept_ms + IDLE_MS) {
        g_hash_table_foreach_remove(http->idle, sweep_peer, &http->swept_ms);
        http->swept_ms = now_ms;
    }
    pthread_mutex_unlock(&http->lock);
    if (surplus)
        transfer_free(surplus->data);
}

static struct curl_slist *headers_new(const char *content_type)
{
    /* A header without a value removes the one that libcurl would add. */
    struct curl_slist *headers = curl_slist_append(NULL, "Expect:");
    headers = curl_slist_append(headers, "Accept:");
    return curl_slist_append(headers, content_type);
}

struct http_client *http_client_new(void)
{
    INVARIANT(curl_global_init(CURL_GLOBAL_DEFAULT) == CURLE_OK);
    struct http_client *http = g_new0(struct http_client, 1);
    http->json_headers = headers_new("Content-Type: application/json");
    http->raw_headers = headers_new("Content-Type:");
    pthread_mutex_init(&http->lock, NULL);
    http->idle = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, g_free);
    http->swept_ms = clock_ms();
    return http;
}

void http_client_free(struct http_client *http)
{
    if (!http)
        return;
    g_hash_table_foreach_remove(http->idle, sweep_peer, &(uint64_t){UINT64_MAX});
    g_hash_table_destroy(http->idle);
    pthread_mutex_destroy(&http->lock);
    curl_slist_free_all(http->json_headers);
    curl_slist_free_all(http->raw_headers);
    g_free(http);
    curl_global_cleanup();
}

static uint64_t bytes_sent(const struct http_transfer *transfer)
{
    curl_off_t sent = 0;
    curl_easy_getinfo(transfer->easy, CURLINFO_SIZE_UPLOAD_T, &sent);
    return transfer->now.started ? (uint64_t)sent : 0;
}

static void act(struct http_transfer *transfer, curl_socket_t fd, int events)
{
    int running = 0;
    transfer->now.started = true;
    CURLMcode status = curl_multi_socket_action(transfer->multi, fd, events, &running);
    if (status == CURLM_OK && running)
        return;
    CURLMsg *message = curl_multi_info_read(transfer->multi, &running);
    transfer->now.result = message ? message->data.result : CURLE_FAILED_INIT;
    transfer->now.over = true;
}

/* On a slow link, the kernel goes on sending long after it has taken our last byte. */
static bool kernel_is_sending(struct http_transfer *transfer)
{
    int before = transfer->now.unsent;
    if (transfer->socket_count != 1 ||
        ioctl(transfer->sockets[0].fd, SIOCOUTQ, &transfer->now.unsent) != 0)
        transfer->now.unsent = -1;
    return transfer->now.unsent >= 0 && transfer->now.unsent < before;
}

/* Ends a transfer that has stalled, or whose caller has stopped waiting. */
static void check_patience(struct http_transfer *transfer, bool quiet)
{
    struct progress *now = &transfer->now;
    curl_off_t received = 0;
    curl_easy_getinfo(transfer->easy, CURLINFO_SIZE_DOWNLOAD_T, &received);
    long headers = 0; /* interim replies among them */
    curl_easy_getinfo(transfer->easy, CURLINFO_HEADER_SIZE, &headers);
    uint64_t moved = bytes_sent(transfer) + (uint64_t)(received + headers), now_ms = clock_ms();
    if (moved != now->moved)
        now->unsent = -1;
    if (moved != now->moved || (quiet && kernel_is_sending(transfer))) {
        now->moved = moved;
        now->moved_ms = now_ms;
        if (now->request->moving)
            now->request->moving(now->request->context);
    }
    if (now->stall_ms && now_ms - now->moved_ms >= now->stall_ms) {
        now->code = error_set(&transfer->error, -E_UNREACHABLE, "%s: no answer for %" PRIu64 " ms",
                              transfer->address, now->stall_ms);
    } else if (now_ms - now->checked_ms >= CALLER_CHECK_MS) {
        now->checked_ms = now_ms;
        now->code = caller_check(now->caller);
        if (now->code)
            error_set(&transfer->error, now->code, "%s: no answer yet", transfer->address);
    }
    now->over = now->code != 0;
}

static long longest_wait(const struct http_transfer *transfer)
{
    /* The members of a chain time out in turn, so a short allowance needs a fine clock. */
    uint64_t stall_ms = transfer->now.stall_ms;
    long wait_ms = stall_ms ? (long)CLAMP(stall_ms / 32, 1, CALLER_CHECK_MS) : CALLER_CHECK_MS;
    long timer_ms = -1;
    curl_multi_timeout(transfer->multi, &timer_ms);
    return timer_ms >= 0 ? MIN(wait_ms, timer_ms) : wait_ms;
}

/* `polled` has the transfer's sockets. */
static void act_on_events(struct http_transfer *transfer, const struct pollfd *polled)
{
    for (nfds_t i = 0; i < transfer->socket_count; i++) {
        int seen = polled[i].revents;
        if (seen) {
            /* An error or a hang-up is for recv to explain: a reply may lie before it. */
            act(transfer, polled[i].fd,
                (seen & ~POLLOUT ? CURL_CSELECT_IN : 0) | (seen & POLLOUT ? CURL_CSELECT_OUT : 0));
            return;
        }
    }
}

/* One wait for the sockets of transfers that are not over, and the work that it allows. */
static void step_all(struct http_transfer *const *transfers, size_t count)
{
    struct pollfd polled[HTTP_TRANSFERS_MAX * SOCKETS_MAX];
    nfds_t starts[HTTP_TRANSFERS_MAX], total = 0;
    long waits[HTTP_TRANSFERS_MAX], wait_ms = CALLER_CHECK_MS;
    for (size_t i = 0; i < count; i++) {
        waits[i] = longest_wait(transfers[i]);
        wait_ms = MIN(wait_ms, waits[i]);
        starts[i] = total;
        memcpy(polled + total, transfers[i]->sockets, transfers[i]->socket_count * sizeof *polled);
        total += transfers[i]->socket_count;
    }
    int ready = wait_ms ? poll(polled, total, (int)wait_ms) : 0;
    for (size_t i = 0; i < count; i++) {
        if (ready > 0)
            act_on_events(transfers[i], polled + starts[i]);
        else if (waits[i] == wait_ms)
            act(transfers[i], CURL_SOCKET_TIMEOUT, 0);
        if (!transfers[i]->now.over)
            check_patience(transfers[i], ready == 0 && wait_ms > 0);
    }
}

static void step(struct http_transfer *transfer)
{
    step_all(&transfer, 1);
}

void http_transfers_await(struct http_transfer *const *transfers, size_t count)
{
    INVARIANT(count <= HTTP_TRANSFERS_MAX);
    for (size_t left = count; left > 0;) {
        struct http_transfer *going[HTTP_TRANSFERS_MAX];
        left = 0;
        for (size_t i = 0; i < count; i++)
            if (!transfers[i]->now.over)
                going[left++] = transfers[i];
        if (left > 0)
            step_all(going, left);
    }
}

struct http_transfer *http_transfer_begin(struct http_client *http, const struct http_peer *peer,
                                          const struct http_request *request,
                                          const struct caller *caller)
{
    struct http_transfer *transfer = pool_take(http, peer->address);
    uint64_t now_ms = clock_ms();
    transfer->now = (struct progress){.request = request,
                                      .caller = caller,
                                      .stall_ms = peer->stall_ms,
                                      .moved_ms = now_ms,
                                      .checked_ms = now_ms,
                                      .unsent = -1};
    g_string_truncate(transfer->failure, 0);
    g_string_assign(transfer->url, "http://");
    g_string_append(transfer->url, peer->address);
    g_string_append(transfer->url, request->target);

    CURL *easy = transfer->easy;
    curl_easy_setopt(easy, CURLOPT_URL, transfer->url->str);
    curl_easy_setopt(easy, CURLOPT_CUSTOMREQUEST, request->method);
    curl_easy_setopt(easy, CURLOPT_HTTPHEADER,
                     request->json ? http->json_headers : http->raw_headers);
    if (strcmp(request->method, "GET") == 0) {
        curl_easy_setopt(easy, CURLOPT_HTTPGET, 1L);
    } else {
        /* libcurl sends short fields along with the header, and calls on_read if there are none. */
        curl_easy_setopt(easy, CURLOPT_POSTFIELDSIZE_LARGE, (curl_off_t)request->body_length);
        curl_easy_setopt(easy, CURLOPT_POSTFIELDS, request->body);
    }
    INVARIANT(curl_multi_add_handle(transfer->multi, easy) == CURLM_OK);
    return transfer;
}

bool http_transfer_send(struct http_transfer *transfer, const void *data, size_t length)
{
    struct progress *now = &transfer->now;
    uint64_t end = now->offset + length;
    INVARIANT(end <= now->request->body_length);
    now->piece = data;
    now->piece_length = length;
    now->moved_ms = clock_ms(); /* the wait for these bytes was not the peer's fault */
    if (now->paused && !now->over) {
        now->paused = false;
        curl_easy_pause(transfer->easy, CURLPAUSE_CONT);
    }
    while (!now->over && bytes_sent(transfer) < end)
        step(transfer);
    now->piece_length = 0;
    return !now->over;
}

bool http_transfer_flush(struct http_transfer *transfer)
{
    while (!transfer->now.over && bytes_sent(transfer) < transfer->now.request->body_length)
        step(transfer);
    return !transfer->now.over;
}

static int read_failure(struct http_transfer *transfer, long status, struct error *error)
{
    SCOPED_ARENA(arena);
    struct failure failure;
    if (schema_from_json(failure_schema(), transfer->failure->str, transfer->failure->len, &arena,
                         &failure, error) == 0 &&
        failure.error) {
        error_set(error, failure.error, "%s", failure.message);
        g_strlcpy(error->server, failure.server, sizeof error->server);
    } else {
        failure.error = error_set(error, status == 503 ? -E_BUSY : -EPROTO,
                                  "%s: HTTP status %ld, in a reply that is not from gfsfs",
                                  transfer->address, status);
    }
    /* Retry-After counts whole seconds, which is too coarse for a server that is only busy. */
    struct curl_header *header;
    guint64 pause_ms;
    if (curl_easy_header(transfer->easy, "Retry-After-Ms", 0, CURLH_HEADER, -1, &header) == 0 &&
        g_ascii_string_to_unsigned(header->value, 10, 0, UINT32_MAX, &pause_ms, NULL))
        error->retry_after_ms = (uint32_t)pause_ms;
    return failure.error;
}

static int outcome(struct http_transfer *transfer, struct error *error)
{
    const struct progress *now = &transfer->now;
    long status = reply_status(transfer), cause = 0;
    int code = now->code;
    if (code) {
        *error = transfer->error;
    } else if (now->result == CURLE_OK && status / 100 != 1) {
        return status / 100 == 2 ? 0 : read_failure(transfer, status, error);
    } else {
        if (now->result == CURLE_COULDNT_CONNECT)
            curl_easy_getinfo(transfer->easy, CURLINFO_OS_ERRNO, &cause);
        const char *reason = cause ? g_strerror((int)cause) : curl_easy_strerror(now->result);
        if (now->result == CURLE_SEND_FAIL_REWIND || now->result == CURLE_OK)
            reason = "the connection broke";
        code = error_set(error, -E_UNREACHABLE, "%s: %s", transfer->address, reason);
    }
    g_strlcpy(error->server, transfer->address, sizeof error->server);
    return code;
}

int http_transfer_finish(struct http_transfer *transfer, struct error *error)
{
    while (!transfer->now.over)
        step(transfer);
    struct error unwanted;
    int code = outcome(transfer, error ? error : &unwanted);
    http_transfer_abort(transfer);
    return code;
}

void http_transfer_abort(struct http_transfer *transfer)
{
    /* libcurl closes the connection if the exchange is incomplete. */
    curl_multi_remove_handle(transfer->multi, transfer->easy);
    if (transfer->now.over && !transfer->now.code && transfer->now.result == CURLE_OK)
        pool_return(transfer);
    else
        transfer_free(transfer);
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
                                .body = out->str,
                                .body_length = out->len,
                                .consume = collect,
                                .context = in};
    int code = http_client_request(http, peer, &post, caller, error);
    if (code == 0 && schema_from_json(route->reply(), in->str, in->len, arena, reply, error) != 0)
        return error_wrap(error, -EPROTO, "%s: the reply to %s", peer->address, route->path);
    return code;
}
