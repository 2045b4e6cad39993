/* Collects and decodes the request of a JSON route, and encodes its reply. */
#include "common/http_server_private.h"

enum {
    /* Of all the JSON bodies that are arriving or being handled, not counting short ones. */
    LONG_BODIES_MAX = 4 * HTTP_JSON_BODY_MAX,
};

int http_json_receive(struct http_exchange *exchange, const uint8_t *data, size_t length)
{
    struct connection *connection = (struct connection *)exchange;
    if (connection->received > HTTP_TEXT_KEPT_MAX) {
        connection->charged += length;
        connection->server->long_bodies += length;
        if (connection->server->long_bodies > LONG_BODIES_MAX) {
            error_set(exchange->error, -E_BUSY, "too many long requests at once");
            exchange->error->retry_after_ms = 100;
            return -E_BUSY;
        }
    }
    g_string_append_len(connection->text, (const char *)data, (gssize)length);
    return 0;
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
    int code = schema_from_json(route->request(), text->str, text->len, exchange->arena, request,
                                exchange->error);
    if (code == 0) {
        connection->request = request;
        code = connection->binding->handler(exchange, request, reply);
    }
    if (code == 0)
        http_json_body(text, route->reply(), reply, route->style, body);
    return code;
}
