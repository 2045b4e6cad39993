/* Collects and decodes the request of a JSON route, and encodes its reply. */
#include <stdatomic.h>

#include "common/rpc/server_transport.h"

enum {
    /* For all the requests that are arriving or being handled, not counting short ones. */
    MEMORY_MAX = 2 * JSON_PARSED_MAX,
    UNCHARGED_MAX = 256 << 10,
    /* Bodies that are still arriving must leave room for parsing one that has. */
    ARRIVING_MAX = MEMORY_MAX - JSON_PARSED_MAX,
    BUSY_PAUSE_MS = 100,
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

int http_json_finish(struct http_exchange *exchange, struct http_body *body)
{
    struct connection *connection = (struct connection *)exchange;
    const struct route *route = connection->binding->route;
    GString *text = connection->text;
    if (text->len == 0)
        g_string_assign(text, "{}");
    void *request = arena_alloc(exchange->arena, route->request()->size);
    void *reply = arena_alloc(exchange->arena, route->reply()->size);
    int code = parse(connection, request);
    if (code == 0) {
        connection->request = request;
        code = connection->binding->handler(exchange, request, reply);
    }
    if (code == 0)
        http_json_body(text, route->reply(), reply, route->style, body);
    return code;
}
