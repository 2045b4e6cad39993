/* Hands a reply to libmicrohttpd. */
#include <stdio.h>
#include <unistd.h>

#include "common/rpc/mhd/private.h"

enum {
    BUFFER_SIZE = 32 << 10,
    FILE_BLOCK_SIZE = 64 << 10,
};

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
    struct socket_connection *connection = context;
    seat_resume(connection->seat, SEAT_WORKING);
    long length = connection->produce(&connection->base.exchange, (uint8_t *)buffer, room);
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

static struct MHD_Response *response_new(struct socket_connection *connection,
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

enum MHD_Result response_send(struct socket_connection *connection)
{
    struct http_body body;
    unsigned status = http_request_finish(&connection->base, &body);
    if (status == HTTP_PARKED) {
        connection->parked = true;
        connection->work.until_ms = connection->base.exchange.parked_until_ms;
        return MHD_YES;
    }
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
    if (status == HTTP_STATUS_UNAUTHORIZED)
        MHD_add_response_header(response, MHD_HTTP_HEADER_WWW_AUTHENTICATE, "Bearer");
    if (status == HTTP_STATUS_SERVICE_UNAVAILABLE)
        add_retry_after(response, connection->base.error.retry_after_ms);
    if (connection->base.code == -E_BUSY)
        roster_note_pressure(connection->roster);
    seat_begin(connection->seat, SEAT_FLOWING);
    enum MHD_Result result = MHD_queue_response(connection->mhd, status, response);
    MHD_destroy_response(response);
    return result;
}
