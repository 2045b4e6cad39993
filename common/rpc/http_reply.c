/* Turns what a route has made of a request into an HTTP reply. */
#include <stdio.h>
#include <unistd.h>

#include "common/rpc/http_server_private.h"

enum {
    BUFFER_SIZE = 32 << 10,
    FILE_BLOCK_SIZE = 64 << 10,
};

static unsigned status_for(int code)
{
    switch (-code) {
    case EINVAL:
    case ERANGE:
    case EOVERFLOW:
    case EFBIG:
    case E2BIG:
    case ENAMETOOLONG:
    case EPROTO:
        return MHD_HTTP_BAD_REQUEST;
    case E_BAD_TOKEN:
        return MHD_HTTP_UNAUTHORIZED;
    case EACCES:
    case EPERM:
    case EROFS:
        return MHD_HTTP_FORBIDDEN;
    case ENOENT:
    case E_NO_ROUTE:
        return MHD_HTTP_NOT_FOUND;
    case ESTALE:
    case E_SESSION_ENDED:
    case E_SESSION_UNKNOWN:
        return MHD_HTTP_GONE;
    case EMSGSIZE:
        return MHD_HTTP_CONTENT_TOO_LARGE;
    case E_DAMAGED:
        return MHD_HTTP_UNPROCESSABLE_CONTENT;
    case EIO:
    case ENOMEM:
    case EMFILE:
    case ENFILE:
        return MHD_HTTP_INTERNAL_SERVER_ERROR;
    case E_UNREACHABLE:
        return MHD_HTTP_BAD_GATEWAY;
    case E_BUSY:
    case E_STANDBY:
    case E_NO_SERVERS:
        return MHD_HTTP_SERVICE_UNAVAILABLE;
    case ETIMEDOUT:
        return MHD_HTTP_GATEWAY_TIMEOUT;
    case ENOSPC:
    case EDQUOT:
        return MHD_HTTP_INSUFFICIENT_STORAGE;
    default:
        return MHD_HTTP_CONFLICT;
    }
}

static void add_retry_after(struct MHD_Response *response, uint32_t pause_ms)
{
    char text[16];
    snprintf(text, sizeof text, "%u", pause_ms ? (pause_ms - 1) / 1000 + 1 : 1);
    MHD_add_response_header(response, MHD_HTTP_HEADER_RETRY_AFTER, text);
    snprintf(text, sizeof text, "%u", pause_ms);
    MHD_add_response_header(response, "Retry-After-Ms", text);
}

static ssize_t on_produce(void *context, uint64_t offset, char *buffer, size_t room)
{
    (void)offset;
    struct connection *connection = context;
    seat_resume(connection->seat, SEAT_WORKING);
    long length = connection->produce(&connection->exchange, (uint8_t *)buffer, room);
    seat_begin(connection->seat, SEAT_FLOWING);
    if (length < 0)
        return MHD_CONTENT_READER_END_WITH_ERROR;
    return length > 0 ? length : MHD_CONTENT_READER_END_OF_STREAM;
}

static ssize_t read_file(void *context, uint64_t offset, char *buffer, size_t room)
{
    const struct http_body *body = context;
    ssize_t got = TEMP_FAILURE_RETRY(pread(body->fd, buffer, room, (off_t)(body->offset + offset)));
    return got > 0 ? got : MHD_CONTENT_READER_END_WITH_ERROR;
}

static void close_file(void *body)
{
    close(((struct http_body *)body)->fd);
    g_free(body);
}

/* TLS rules out sendfile, and libmicrohttpd would then read and encrypt 4 KiB at a time. */
static struct MHD_Response *encrypted_file_new(const struct http_body *body)
{
    struct http_body *copy = g_memdup2(body, sizeof *body);
    struct MHD_Response *response = MHD_create_response_from_callback(body->length, FILE_BLOCK_SIZE,
                                                                      read_file, copy, close_file);
    if (!response)
        g_free(copy);
    return response;
}

static struct MHD_Response *response_new(struct connection *connection,
                                         const struct http_body *body)
{
    connection->produce = body->produce;
    if (body->produce)
        return MHD_create_response_from_callback(MHD_SIZE_UNKNOWN, BUFFER_SIZE, on_produce,
                                                 connection, NULL);
    if (body->fd >= 0 && connection->loan)
        return encrypted_file_new(body);
    if (body->fd >= 0)
        return MHD_create_response_from_fd_at_offset64(body->length, body->fd, body->offset);
    return MHD_create_response_from_buffer(body->length, (void *)body->data,
                                           MHD_RESPMEM_PERSISTENT);
}

static void confirm(struct connection *connection, const struct http_body *body)
{
    const struct http_gate *gate = &connection->server->gate;
    int code = gate->confirm(gate->context, connection->pass, &connection->error);
    if (code && body->fd >= 0)
        close(body->fd);
    if (code) {
        connection->code = code;
        connection->status = 0;
    }
}

enum MHD_Result http_reply_send(struct connection *connection)
{
    struct http_body body = {.fd = -1};
    unsigned status = MHD_HTTP_OK;
    if (connection->code == 0)
        connection->code = connection->binding->raw.finish(&connection->exchange, &body);
    if (connection->pass)
        confirm(connection, &body);
    const struct http_guard *guard = &connection->server->guard;
    if (guard->witness)
        guard->witness(guard->context, &connection->exchange,
                       connection->request ? connection->binding->route : NULL, connection->request,
                       connection->code);
    if (connection->code) {
        const struct error *error = &connection->error;
        struct failure failure = {.error = connection->code,
                                  .message = *error->message ? error->message
                                                             : error_name(connection->code),
                                  .server = error->server};
        http_json_body(connection->text, failure_schema(), &failure, JSON_STYLE_SPARSE, &body);
        status = connection->status ? connection->status : status_for(connection->code);
    }
    if (connection->counts)
        http_metrics_count(connection->counts, status, connection->began_us);
    struct MHD_Response *response = response_new(connection, &body);
    if (!response) {
        if (body.fd >= 0)
            close(body.fd);
        return MHD_NO;
    }
    if (body.content_type)
        MHD_add_response_header(response, MHD_HTTP_HEADER_CONTENT_TYPE, body.content_type);
    for (const char *const *header = body.headers; header && *header; header += 2)
        MHD_add_response_header(response, header[0], header[1]);
    if (status == MHD_HTTP_UNAUTHORIZED)
        MHD_add_response_header(response, MHD_HTTP_HEADER_WWW_AUTHENTICATE, "Bearer");
    if (status == MHD_HTTP_SERVICE_UNAVAILABLE)
        add_retry_after(response, connection->error.retry_after_ms);
    if (connection->code == -E_BUSY)
        roster_note_pressure(connection->server->roster);
    seat_begin(connection->seat, SEAT_FLOWING);
    enum MHD_Result result = MHD_queue_response(connection->mhd, status, response);
    MHD_destroy_response(response);
    return result;
}
