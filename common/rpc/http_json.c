/* Collects and decodes the request of a JSON route, and encodes its reply. */
#include <stdatomic.h>
#include <string.h>

#include "common/env/clock.h"
#include "common/rpc/server_transport.h"

enum {
    /* For all the requests that are arriving or being handled, not counting short ones. */
    MEMORY_MAX = 2 * JSON_PARSED_MAX,
    UNCHARGED_MAX = 256 << 10,
    /* Bodies that are still arriving must leave room for parsing one that has. */
    ARRIVING_MAX = MEMORY_MAX - JSON_PARSED_MAX,
    BUSY_PAUSE_MS = 100,
    TURN_WAIT_MS = 2000, /* well under the time after which a caller gives a server up */
};

/* The end of the request gives back what is left of it. */
static int charge(struct connection *connection, size_t size, size_t limit)
{
    if (atomic_fetch_add(&connection->server->json_memory, size) + size <= limit) {
        connection->charged += size;
        return 0;
    }
    connection->server->json_memory -= size;
    error_set(&connection->error, -E_BUSY, "too many long requests at once");
    connection->error.retry_after_ms = BUSY_PAUSE_MS;
    return -E_BUSY;
}

int http_json_receive(struct http_exchange *exchange, const uint8_t *data, size_t length)
{
    struct connection *connection = (struct connection *)exchange;
    int code =
        connection->received > HTTP_TEXT_KEPT_MAX ? charge(connection, length, ARRIVING_MAX) : 0;
    if (code == 0)
        g_string_append_len(connection->text, (const char *)data, (gssize)length);
    return code;
}

static int parse(struct connection *connection, void *request)
{
    const struct binding *binding = connection->binding;
    const GString *text = connection->text;
    struct json_cost cost;
    int code = json_bounds_check(binding->shape, text->str, text->len, &cost, &connection->error);
    bool costly = code == 0 && cost.peak > UNCHARGED_MAX;
    if (costly)
        code = charge(connection, cost.peak, MEMORY_MAX);
    if (code)
        return code;
    code = schema_from_json(binding->route->request(), text->str, text->len, &connection->arena,
                            request, &connection->error);
    if (costly) {
        connection->server->json_memory -= cost.peak - cost.kept;
        connection->charged -= cost.peak - cost.kept;
    }
    return code;
}

void http_json_body(GString *text, const struct schema *schema, const void *value,
                    enum json_style style, struct http_body *body)
{
    g_string_truncate(text, 0);
    schema_to_json(schema, value, style, text);
    g_string_append_c(text, '\n');
    *body = (struct http_body){
        .content_type = "application/json", .data = text->str, .length = text->len, .fd = -1};
}

static int decode(struct connection *connection)
{
    const struct route *route = connection->binding->route;
    if (connection->text->len == 0)
        g_string_assign(connection->text, "{}");
    void *request = arena_alloc(&connection->arena, route->request()->size);
    connection->reply = arena_alloc(&connection->arena, route->reply()->size);
    int code = parse(connection, request);
    if (code == 0)
        connection->request = request;
    return code;
}

static int await_turn(struct connection *connection)
{
    const struct binding *binding = connection->binding;
    struct http_exchange *exchange = &connection->exchange;
    if (!connection->server->turns || !binding->takes_turns)
        return 0;
    uint64_t session = 0;
    if (binding->session)
        memcpy(&session, (const char *)connection->request + binding->session->offset,
               sizeof session);
    if (http_turns_take(connection->server->turns, &connection->turn,
                        session ^ exchange->principal->token, exchange->waker)) {
        connection->turn_due_ms = 0;
        return 0;
    }
    if (connection->turn_due_ms == 0)
        connection->turn_due_ms = clock_ms() + TURN_WAIT_MS;
    if (clock_ms() < connection->turn_due_ms)
        return http_exchange_park(exchange, connection->turn_due_ms);
    return error_set(exchange->error, -E_BUSY, "the server is busy with earlier requests");
}

int http_json_finish(struct http_exchange *exchange, struct http_body *body)
{
    struct connection *connection = (struct connection *)exchange;
    const struct route *route = connection->binding->route;
    int code = connection->request ? 0 : decode(connection);
    if (code == 0)
        code = await_turn(connection);
    if (code < 0)
        return code;
    memset(connection->reply, 0, route->reply()->size);
    code = connection->binding->handler(exchange, connection->request, connection->reply);
    if (code == 0)
        http_json_body(connection->text, route->reply(), connection->reply, route->style, body);
    http_turns_leave(connection->server->turns, &connection->turn);
    return code;
}
