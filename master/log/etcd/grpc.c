/* A call has an HTTP/2 connection to itself, and does all input and output on its own thread. So no
 * reply is handed from one thread to another, and a lease's renewal never waits behind a batch.
 * Connections are kept for later calls. */
#include "master/log/etcd/grpc.h"

#include <endian.h>
#include <nghttp2/nghttp2.h>
#include <string.h>

#include "common/env/clock.h"
#include "master/log/etcd/channel.h"

enum {
    PREFIX = 5, /* of a message: 0 for "not compressed", and its length in 4 bytes, big-endian */
    REPLY_MAX = 1 << 30,
    BUFFER = 64 << 10,
};

#define NOT_GRPC "it does not answer in gRPC; check that this is etcd's client URL"

struct grpc {
    const char *url;
    const struct etcd_settings *settings;
    GAsyncQueue *idle; /* of struct connection */
};

/* What has happened to one call so far. */
struct call {
    struct bytes unsent;
    GString *reply;
    bool over;
    enum {
        UNANSWERED,
        ACCEPTED,
        REFUSED
    } verdict;
    char *refusal;
};

struct connection {
    struct channel *channel;
    nghttp2_session *session;
    bool greeted;    /* the server has shown that it speaks HTTP/2 */
    GString *output; /* frames that the channel has yet to take */
    bool blocked;    /* it took none of them at the last try */
    uint8_t input[BUFFER];
};

static ssize_t on_room(nghttp2_session *session, int32_t stream, uint8_t *buffer, size_t room,
                       uint32_t *flags, nghttp2_data_source *source, void *connection)
{
    (void)session, (void)stream, (void)connection;
    struct bytes *unsent = source->ptr;
    size_t length = MIN(room, unsent->length);
    memcpy(buffer, unsent->data, length);
    *unsent = (struct bytes){unsent->data + length, unsent->length - length};
    if (unsent->length == 0)
        *flags |= NGHTTP2_DATA_FLAG_EOF;
    return (ssize_t)length;
}

static int on_frame(nghttp2_session *session, const nghttp2_frame *frame, void *connection)
{
    (void)session, (void)frame;
    ((struct connection *)connection)->greeted = true;
    return 0;
}

/* nghttp2 puts a zero after names and values. */
static int on_header(nghttp2_session *session, const nghttp2_frame *frame, const uint8_t *name,
                     size_t name_length, const uint8_t *value, size_t value_length, uint8_t flags,
                     void *connection)
{
    (void)name_length, (void)value_length, (void)flags, (void)connection;
    struct call *call = nghttp2_session_get_stream_user_data(session, frame->hd.stream_id);
    if (call && strcmp((const char *)name, "grpc-status") == 0)
        call->verdict = strcmp((const char *)value, "0") == 0 ? ACCEPTED : REFUSED;
    if (call && strcmp((const char *)name, "grpc-message") == 0 && !call->refusal)
        call->refusal = g_uri_unescape_string((const char *)value, NULL);
    return 0;
}

static int on_data(nghttp2_session *session, uint8_t flags, int32_t stream, const uint8_t *data,
                   size_t length, void *connection)
{
    (void)flags, (void)connection;
    struct call *call = nghttp2_session_get_stream_user_data(session, stream);
    if (!call || call->reply->len + length > REPLY_MAX)
        return NGHTTP2_ERR_CALLBACK_FAILURE;
    g_string_append_len(call->reply, (const char *)data, (gssize)length);
    return 0;
}

static int on_end(nghttp2_session *session, int32_t stream, uint32_t failure, void *connection)
{
    (void)connection;
    struct call *call = nghttp2_session_get_stream_user_data(session, stream);
    if (!call)
        return 0;
    call->over = true;
    if (failure != NGHTTP2_NO_ERROR && !call->refusal)
        call->refusal = g_strconcat("the call ended with ", nghttp2_http2_strerror(failure), NULL);
    return 0;
}

/* The windows are so large that no reply has to wait for them. */
static void start_session(struct connection *connection)
{
    nghttp2_session_callbacks *callbacks;
    INVARIANT(nghttp2_session_callbacks_new(&callbacks) == 0);
    nghttp2_session_callbacks_set_on_frame_recv_callback(callbacks, on_frame);
    nghttp2_session_callbacks_set_on_header_callback(callbacks, on_header);
    nghttp2_session_callbacks_set_on_data_chunk_recv_callback(callbacks, on_data);
    nghttp2_session_callbacks_set_on_stream_close_callback(callbacks, on_end);
    INVARIANT(nghttp2_session_client_new(&connection->session, callbacks, connection) == 0);
    nghttp2_session_callbacks_del(callbacks);
    const nghttp2_settings_entry settings[] = {
        {NGHTTP2_SETTINGS_ENABLE_PUSH, 0},
        {NGHTTP2_SETTINGS_INITIAL_WINDOW_SIZE, NGHTTP2_MAX_WINDOW_SIZE},
    };
    INVARIANT(nghttp2_submit_settings(connection->session, NGHTTP2_FLAG_NONE, settings,
                                      G_N_ELEMENTS(settings)) == 0);
    INVARIANT(nghttp2_session_set_local_window_size(connection->session, NGHTTP2_FLAG_NONE, 0,
                                                    NGHTTP2_MAX_WINDOW_SIZE) == 0);
}

static struct connection *connection_new(struct channel *channel)
{
    struct connection *connection = g_new0(struct connection, 1);
    connection->channel = channel;
    connection->output = g_string_new(NULL);
    start_session(connection);
    return connection;
}

static void connection_free(void *context)
{
    struct connection *connection = context;
    nghttp2_session_del(connection->session);
    channel_close(connection->channel);
    g_string_free(connection->output, true);
    g_free(connection);
}

struct grpc *grpc_new(const char *url, const struct etcd_settings *settings)
{
    struct grpc *grpc = g_new(struct grpc, 1);
    *grpc = (struct grpc){url, settings, g_async_queue_new_full(connection_free)};
    return grpc;
}

void grpc_free(struct grpc *grpc)
{
    g_async_queue_unref(grpc->idle);
    g_free(grpc);
}

static int refuse_protocol(ssize_t failure, struct error *error)
{
    return error_set(error, -E_UNREACHABLE, "HTTP/2: %s", nghttp2_strerror((int)failure));
}

static nghttp2_nv header(const char *name, const char *value)
{
    return (nghttp2_nv){(uint8_t *)name, (uint8_t *)value, strlen(name), strlen(value), 0};
}

static int submit(struct connection *connection, const char *url, const char *method,
                  struct call *call, struct error *error)
{
    const nghttp2_nv headers[] = {
        header(":method", "POST"),
        header(":scheme", g_str_has_prefix(url, "https:") ? "https" : "http"),
        header(":authority", strstr(url, "//") + 2),
        header(":path", method),
        header("content-type", "application/grpc"),
        header("te", "trailers"),
    };
    const nghttp2_data_provider body = {{.ptr = &call->unsent}, on_room};
    int32_t stream = nghttp2_submit_request(connection->session, NULL, headers,
                                            G_N_ELEMENTS(headers), &body, call);
    return stream < 0 ? refuse_protocol(stream, error) : 0;
}

static int collect_output(struct connection *connection, struct error *error)
{
    while (!connection->blocked && connection->output->len < BUFFER) {
        const uint8_t *frames;
        ssize_t length = nghttp2_session_mem_send(connection->session, &frames);
        if (length <= 0)
            return length < 0 ? refuse_protocol(length, error) : 0;
        g_string_append_len(connection->output, (const char *)frames, length);
    }
    return 0;
}

/* As much as the channel and the server's windows take. */
static int send_output(struct connection *connection, struct error *error)
{
    GString *output = connection->output;
    do {
        int code = collect_output(connection, error);
        if (code < 0 || output->len == 0)
            return code;
        ssize_t sent = channel_send(
            connection->channel, (struct bytes){(const uint8_t *)output->str, output->len}, error);
        if (sent < 0)
            return (int)sent;
        g_string_erase(output, 0, sent);
        connection->blocked = sent == 0;
    } while (!connection->blocked);
    return 0;
}

/* Takes what has arrived, or else waits for something to. */
static int take_input(struct connection *connection, uint64_t until_ms, struct error *error)
{
    ssize_t length = channel_receive(connection->channel, connection->input, BUFFER, error);
    if (length <= 0)
        return length < 0 ? (int)length
                          : channel_wait(connection->channel, connection->blocked, until_ms);
    ssize_t used = nghttp2_session_mem_recv(connection->session, connection->input, (size_t)length);
    /* If it has met nonsense, nghttp2 gives up as soon as it has said goodbye. */
    int code = used < 0 ? refuse_protocol(used, error) : collect_output(connection, error);
    if (code == 0 && !connection->greeted && !nghttp2_session_want_read(connection->session))
        return error_set(error, -E_UNREACHABLE, NOT_GRPC);
    return code;
}

/* etcd follows each request with a ping. Its answer goes out with the next request, which saves
 * both sides a wake-up. */
static int converse(struct connection *connection, struct call *call, struct meanwhile *meanwhile,
                    uint64_t until_ms, struct error *error)
{
    int code = 0;
    for (bool sent = false; code == 0 && !call->over;) {
        if (!sent) {
            code = send_output(connection, error);
            sent = code == 0 && call->unsent.length == 0 && !connection->blocked;
        }
        if (sent)
            meanwhile_run(meanwhile);
        if (code == 0 && !call->over)
            code = take_input(connection, until_ms, error);
        if (code == 0 && !call->over && !nghttp2_session_want_read(connection->session))
            code = error_set(error, -E_UNREACHABLE, "it has broken off the call");
    }
    return code;
}

static int take_reply(const struct call *call, struct arena *arena, struct bytes *reply,
                      struct error *error)
{
    const GString *whole = call->reply;
    if (call->verdict != ACCEPTED)
        return error_set(error, -E_UNREACHABLE, "%.200s", call->refusal ? call->refusal : NOT_GRPC);
    uint32_t length = 0;
    if (whole->len >= PREFIX)
        memcpy(&length, whole->str + 1, sizeof length);
    length = be32toh(length);
    if (whole->len != PREFIX + (size_t)length || whole->str[0] != 0)
        return error_set(error, -E_UNREACHABLE, "its reply is not one plain gRPC message");
    *reply = (struct bytes){arena_copy(arena, whole->str + PREFIX, length), length};
    return 0;
}

/* One request, for up to two connections. */
struct attempt {
    const struct grpc_request *request;
    GString *framed;
    uint64_t until_ms;
    struct arena *arena;
    struct bytes *reply;
    bool answered; /* whether with a reply or with a refusal */
};

/* Takes the connection, and keeps it only after a success: then nothing of the call is left in it.
 */
static int call_on(struct grpc *grpc, struct connection *connection, struct attempt *attempt,
                   struct error *error)
{
    g_autoptr(GString) reply = g_string_new(NULL);
    struct call call = {.unsent = {(const uint8_t *)attempt->framed->str, attempt->framed->len},
                        .reply = reply};
    int code = submit(connection, grpc->url, attempt->request->method, &call, error);
    if (code == 0)
        code = converse(connection, &call, attempt->request->meanwhile, attempt->until_ms, error);
    if (code == 0)
        code = take_reply(&call, attempt->arena, attempt->reply, error);
    if (code == 0 && nghttp2_session_check_request_allowed(connection->session))
        g_async_queue_push_front(grpc->idle, connection);
    else
        connection_free(connection);
    attempt->answered = call.verdict != UNANSWERED;
    g_free(call.refusal);
    return code;
}

int grpc_call(struct grpc *grpc, const struct grpc_request *request, struct arena *arena,
              struct bytes *reply, struct error *error)
{
    const uint32_t length = htobe32((uint32_t)request->message.length);
    g_autoptr(GString) framed = g_string_sized_new(PREFIX + request->message.length);
    g_string_append_c(framed, 0);
    g_string_append_len(framed, (const char *)&length, sizeof length);
    g_string_append_len(framed, (const char *)request->message.data,
                        (gssize)request->message.length);
    struct attempt attempt = {request, framed, clock_ms() + request->timeout_ms,
                              arena,   reply,  false};

    /* The server may have closed a connection that was kept. */
    struct connection *kept = g_async_queue_try_pop(grpc->idle);
    int code = kept ? call_on(grpc, kept, &attempt, error) : -E_UNREACHABLE;
    if (code != -E_UNREACHABLE || attempt.answered)
        return code;
    struct channel *channel;
    code = channel_open(grpc->url, grpc->settings, attempt.until_ms, &channel, error);
    return code < 0 ? code : call_on(grpc, connection_new(channel), &attempt, error);
}
