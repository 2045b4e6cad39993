/* Turns what a route has made of a request into an HTTP reply. */
#include <unistd.h>

#include "common/rpc/server_transport.h"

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
        return HTTP_STATUS_BAD_REQUEST;
    case E_BAD_TOKEN:
        return HTTP_STATUS_UNAUTHORIZED;
    case EACCES:
    case EPERM:
    case EROFS:
        return HTTP_STATUS_FORBIDDEN;
    case ENOENT:
    case E_NO_ROUTE:
        return HTTP_STATUS_NOT_FOUND;
    case ESTALE:
    case E_SESSION_ENDED:
    case E_SESSION_UNKNOWN:
        return HTTP_STATUS_GONE;
    case EMSGSIZE:
        return HTTP_STATUS_CONTENT_TOO_LARGE;
    case E_DAMAGED:
        return HTTP_STATUS_UNPROCESSABLE_CONTENT;
    case EIO:
    case ENOMEM:
    case EMFILE:
    case ENFILE:
        return HTTP_STATUS_INTERNAL_SERVER_ERROR;
    case E_UNREACHABLE:
        return HTTP_STATUS_BAD_GATEWAY;
    case E_BUSY:
    case E_STANDBY:
    case E_NO_SERVERS:
        return HTTP_STATUS_SERVICE_UNAVAILABLE;
    case ETIMEDOUT:
        return HTTP_STATUS_GATEWAY_TIMEOUT;
    case ENOSPC:
    case EDQUOT:
        return HTTP_STATUS_INSUFFICIENT_STORAGE;
    default:
        return HTTP_STATUS_CONFLICT;
    }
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

unsigned http_reply_make(struct connection *connection, struct http_body *body)
{
    *body = (struct http_body){.fd = -1};
    unsigned status = HTTP_STATUS_OK;
    connection->exchange.parked_until_ms = 0;
    if (connection->code == 0)
        connection->code = connection->binding->raw.finish(&connection->exchange, body);
    if (connection->exchange.parked_until_ms) {
        INVARIANT(connection->code == -EINPROGRESS);
        connection->code = 0;
        return HTTP_PARKED;
    }
    http_request_release(connection);
    if (connection->pass)
        confirm(connection, body);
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
        http_json_body(connection->text, failure_schema(), &failure, JSON_STYLE_SPARSE, body);
        status = connection->status ? connection->status : status_for(connection->code);
    }
    if (connection->counts)
        http_metrics_count(connection->counts, status, connection->began_us);
    return status;
}
