/* Passes on what libmicrohttpd has parsed of a request. */
#include "common/rpc/mhd/private.h"

const char *http_exchange_argument(const struct http_exchange *exchange, const char *name)
{
    return MHD_lookup_connection_value(((const struct socket_connection *)exchange)->mhd,
                                       MHD_GET_ARGUMENT_KIND, name);
}

const char *http_exchange_header(const struct http_exchange *exchange, const char *name)
{
    return MHD_lookup_connection_value(((const struct socket_connection *)exchange)->mhd,
                                       MHD_HEADER_KIND, name);
}

bool request_catch_up(struct socket_connection *connection)
{
    if (connection->input.body_length == 0)
        return true;
    seat_resume(connection->seat, SEAT_WORKING);
    bool goes_on = tls_input_flush(&connection->input, &connection->base);
    seat_resume(connection->seat, SEAT_FLOWING);
    return goes_on;
}

/* While a whole request has no reply, libmicrohttpd calls this each time that it runs. */
enum MHD_Result request_on_step(void *context, struct MHD_Connection *mhd, const char *path,
                                const char *method, const char *version, const char *data,
                                size_t *length, void **state)
{
    (void)mhd, (void)version, (void)state;
    struct socket_connection *connection = context;
    if (connection->parked)
        return MHD_YES;
    seat_resume(connection->seat, SEAT_WORKING);
    if (!connection->has_request) {
        connection->has_request = true;
        connection->unread = !http_request_begin(&connection->base, method, path);
        if (connection->unread)
            return response_send(connection);
        seat_begin(connection->seat, SEAT_FLOWING);
        return MHD_YES;
    }
    if (*length == 0)
        return tls_input_flush(&connection->input, &connection->base) ? response_send(connection)
                                                                      : MHD_NO;
    bool goes_on = connection->loan
                       ? tls_input_receive(&connection->input, &connection->base, data, *length)
                       : http_request_receive(&connection->base, data, *length);
    *length = 0;
    seat_resume(connection->seat, SEAT_FLOWING);
    return goes_on ? MHD_YES : MHD_NO;
}

void request_on_end(void *context, struct MHD_Connection *mhd, void **state,
                    enum MHD_RequestTerminationCode how)
{
    (void)mhd, (void)state;
    struct socket_connection *connection = context;
    if (!connection->has_request)
        return;
    connection->has_request = false;
    connection->input.body_length = 0; /* of a request that broke off */
    http_request_end(&connection->base);
    seat_begin(connection->seat, SEAT_WAITING);
    if (connection->unread && how == MHD_REQUEST_TERMINATED_COMPLETED_OK)
        connection_linger(connection);
}
