/* The calling thread drives its connection's handle through libcurl's socket interface. So there is
 * no hand-off, a body can be fed in steps, and stalls are timed here. */
#include <linux/sockios.h>
#include <string.h>
#include <sys/ioctl.h>

#include "common/env/clock.h"
#include "common/rpc/curl/private.h"

static uint64_t bytes_sent(const struct http_transfer *transfer)
{
    curl_off_t sent = 0;
    curl_easy_getinfo(transfer->easy, CURLINFO_SIZE_UPLOAD_T, &sent);
    return transfer->now.started ? (uint64_t)sent : 0;
}

static bool is_fed_in_steps(const struct http_request *request)
{
    return request->body_length > 0 && !request->body && !request->produce;
}

static void launch(struct http_transfer *transfer)
{
    struct http_client *http = transfer->http;
    const struct http_request *request = transfer->now.request;
    struct curl_slist *headers = request->json ? http->json_headers : http->raw_headers;
    if (request->to_master)
        headers = http_credentials_headers(transfer);
    else if (transfer->speech.guessed && is_fed_in_steps(request))
        headers = http->wary_headers; /* no step is lost if the server wants TLS */
    curl_easy_setopt(transfer->easy, CURLOPT_HTTPHEADER, headers);
    http_speech_aim(transfer);
    INVARIANT(curl_multi_add_handle(transfer->multi, transfer->easy) == CURLM_OK);
}

static void relaunch(struct http_transfer *transfer)
{
    struct progress *now = &transfer->now;
    if (now->offset > 0 && is_fed_in_steps(now->request)) {
        now->code = error_set(&transfer->error, -E_UNREACHABLE, "%s: it has changed to TLS",
                              transfer->address);
        return;
    }
    curl_multi_remove_handle(transfer->multi, transfer->easy);
    now->offset = 0;
    now->started = now->paused = now->over = false;
    g_string_truncate(transfer->failure, 0);
    launch(transfer);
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
    if (http_speech_reconsider(transfer))
        relaunch(transfer);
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
    uint64_t moved = bytes_sent(transfer) + (uint64_t)(received + headers);
    if (moved != now->moved)
        now->unsent = -1;
    bool moving = moved != now->moved || (quiet && kernel_is_sending(transfer));
    now->moved = moved;
    now->code = http_watchdog_check(&now->watchdog, moving, transfer->address, &transfer->error);
    now->over = now->code != 0;
}

static long longest_wait(const struct http_transfer *transfer)
{
    long wait_ms = http_watchdog_pause_ms(&transfer->now.watchdog);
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
            http_round_trip_sample(transfer, polled[i].fd);
            /* An error or a hang-up is for recv to explain: a reply may lie before it. */
            act(transfer, polled[i].fd,
                (seen & ~POLLOUT ? CURL_CSELECT_IN : 0) | (seen & POLLOUT ? CURL_CSELECT_OUT : 0));
            return;
        }
    }
}

/* One wait for the sockets of transfers that are not over, and the work that it allows. */
static void step_all(struct http_transfer *const *transfers, size_t count, long wait_ms)
{
    struct pollfd polled[HTTP_TRANSFERS_MAX * HTTP_SOCKETS_MAX];
    nfds_t starts[HTTP_TRANSFERS_MAX], total = 0;
    long waits[HTTP_TRANSFERS_MAX];
    for (size_t i = 0; i < count; i++) {
        waits[i] = longest_wait(transfers[i]);
        wait_ms = MIN(wait_ms, waits[i]);
        starts[i] = total;
        memcpy(polled + total, transfers[i]->sockets, transfers[i]->socket_count * sizeof *polled);
        total += transfers[i]->socket_count;
    }
    bool urgent = false; /* libcurl has work that waits for no socket */
    for (size_t i = 0; i < count; i++)
        urgent |= waits[i] == 0;
    int ready = urgent ? 0 : poll(polled, total, (int)wait_ms);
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
    step_all(&transfer, 1, CALLER_CHECK_MS);
}

size_t http_transfers_await(struct http_transfer *const *transfers, size_t count, uint64_t until_ms)
{
    INVARIANT(count <= HTTP_TRANSFERS_MAX);
    /* The last step does not wait. It takes what has come while this thread was not running. */
    for (bool late = false;;) {
        for (size_t i = 0; i < count; i++)
            if (transfers[i]->now.over)
                return i;
        if (late)
            return count;
        uint64_t now_ms = clock_ms();
        late = now_ms >= until_ms;
        step_all(transfers, count, late ? 0 : (long)MIN(until_ms - now_ms, CALLER_CHECK_MS));
    }
}

struct http_transfer *http_transfer_begin(struct http_client *http, const struct http_peer *peer,
                                          const struct http_request *request,
                                          const struct caller *caller)
{
    struct http_transfer *transfer = http_pool_take(http, peer->address, request->to_master);
    transfer->now = (struct progress){
        .request = request, .watchdog = http_watchdog_start(peer, request, caller), .unsent = -1};
    g_string_truncate(transfer->failure, 0);

    CURL *easy = transfer->easy;
    curl_easy_setopt(easy, CURLOPT_CUSTOMREQUEST, request->method);
    if (strcmp(request->method, "GET") == 0) {
        curl_easy_setopt(easy, CURLOPT_HTTPGET, 1L);
    } else {
        /* libcurl sends short fields along with the header, and calls on_read if there are none. */
        curl_easy_setopt(easy, CURLOPT_POSTFIELDSIZE_LARGE, (curl_off_t)request->body_length);
        curl_easy_setopt(easy, CURLOPT_POSTFIELDS, request->body);
    }
    /* libcurl sends the target as it is, and parts of it may have come from another member. */
    transfer->now.over = strpbrk(request->target, " \t\r\n") != NULL;
    if (transfer->now.over)
        transfer->now.code =
            error_set(&transfer->error, -EINVAL, "a request to %s has white space in its path",
                      peer->address);
    else
        launch(transfer);
    return transfer;
}

bool http_transfer_send(struct http_transfer *transfer, const void *data, size_t length)
{
    struct progress *now = &transfer->now;
    uint64_t end = now->offset + length;
    INVARIANT(end <= now->request->body_length);
    now->piece = data;
    now->piece_length = length;
    /* The wait for these bytes was not the peer's fault. */
    now->watchdog.moved_ms = clock_ms();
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

const char *http_transfer_header(struct http_transfer *transfer, const char *name)
{
    struct curl_header *header;
    return curl_easy_header(transfer->easy, name, 0, CURLH_HEADER, -1, &header) == CURLHE_OK
               ? header->value
               : NULL;
}

int http_transfer_finish(struct http_transfer *transfer, struct error *error)
{
    while (!transfer->now.over)
        step(transfer);
    struct error unwanted;
    int code = http_outcome(transfer, error ? error : &unwanted);
    http_transfer_abort(transfer);
    return code;
}

void http_transfer_abort(struct http_transfer *transfer)
{
    /* libcurl closes the connection if the exchange is incomplete. */
    curl_multi_remove_handle(transfer->multi, transfer->easy);
    if (transfer->now.over && !transfer->now.code && transfer->now.result == CURLE_OK)
        http_pool_return(transfer);
    else
        http_handle_free(transfer);
}
