#include "common/rpc/mhd/tls_input.h"

#include <string.h>
#include <sys/socket.h>

enum {
    RAW_SIZE = 96 << 10,
    BODY_SIZE = 256 << 10,
};

static ssize_t pull(gnutls_transport_ptr_t context, void *buffer, size_t room)
{
    struct tls_input *input = context;
    if (input->raw_from == input->raw_to) {
        input->raw = input->raw ? input->raw : g_malloc(RAW_SIZE);
        ssize_t got = recv(input->fd, input->raw, RAW_SIZE, 0);
        input->starved = got < 0 && errno == EAGAIN;
        if (got <= 0)
            return got;
        input->raw_from = 0;
        input->raw_to = (size_t)got;
    }
    size_t length = MIN(room, input->raw_to - input->raw_from);
    memcpy(buffer, input->raw + input->raw_from, length);
    input->raw_from += length;
    return (ssize_t)length;
}

static int never_wait(gnutls_transport_ptr_t context, unsigned wait_ms)
{
    (void)context, (void)wait_ms;
    return 1;
}

void tls_input_attach(struct tls_input *input, gnutls_session_t session, int fd)
{
    input->fd = fd;
    gnutls_transport_set_ptr2(session, input, GINT_TO_POINTER(fd));
    gnutls_transport_set_pull_function(session, pull);
    gnutls_transport_set_pull_timeout_function(session, never_wait);
}

void tls_input_clear(struct tls_input *input)
{
    g_free(input->raw);
    g_free(input->body);
}

bool tls_input_flush(struct tls_input *input, struct connection *connection)
{
    size_t length = input->body_length;
    input->body_length = 0;
    return length == 0 || http_request_receive(connection, (const char *)input->body, length);
}

bool tls_input_receive(struct tls_input *input, struct connection *connection, const char *data,
                       size_t length)
{
    if (input->body_length + length > BODY_SIZE && !tls_input_flush(input, connection))
        return false;
    if (length > BODY_SIZE || length == connection->exchange.body_length)
        return http_request_receive(connection, data, length);
    input->body = input->body ? input->body : g_malloc(BODY_SIZE);
    memcpy(input->body + input->body_length, data, length);
    input->body_length += length;
    return true;
}

void tls_input_rest(struct tls_input *input)
{
    if (input->raw_from == input->raw_to)
        g_clear_pointer(&input->raw, g_free);
    if (input->body_length == 0)
        g_clear_pointer(&input->body, g_free);
}
