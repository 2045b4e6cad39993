/* The HTTP client, the server and the link to the masters, against each other on loopback. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>
#include <string.h>
#include <unistd.h>

#include "common/env/clock.h"
#include "common/rpc/http_server.h"
#include "common/rpc/master_link.h"
#include "common/rpc/mhd/listener.h"

enum {
    PATIENT_MS = 60000
};

/* `failure` serves as the message: the reply repeats it, unless it names an error to fail with. */
static const struct route ECHO = {"/v1/echo", failure_schema, failure_schema, JSON_STYLE_SPARSE,
                                  ACCESS_ANY};

struct fixture {
    struct http_server *server;
    struct http_client *http;
    struct http_peer peer;
    struct arena arena;
    struct error error;
    _Atomic int busy_answers;
};

static int echo(struct http_exchange *exchange, const void *in, void *out)
{
    struct fixture *f = exchange->context;
    const struct failure *request = in;
    int code = f->busy_answers-- > 0 ? -E_BUSY : request->error;
    if (code) {
        error_set(exchange->error, code, "as asked");
        exchange->error->retry_after_ms = 3;
        return code;
    }
    *(struct failure *)out =
        (struct failure){.message = request->message, .server = exchange->peer};
    return 0;
}

static int sum_receive(struct http_exchange *exchange, const uint8_t *data, size_t length)
{
    if (!exchange->state)
        exchange->state = ARENA_NEW(exchange->arena, uint64_t, 1);
    for (size_t i = 0; i < length; i++)
        *(uint64_t *)exchange->state += data[i];
    return 0;
}

static int sum_finish(struct http_exchange *exchange, struct http_body *reply)
{
    reply->data = exchange->state;
    reply->length = sizeof(uint64_t);
    return 0;
}

static int keep_sum(void *sum, const uint8_t *data, size_t length, struct error *error)
{
    (void)error;
    assert_int_equal(length, sizeof(uint64_t));
    memcpy(sum, data, length);
    return 0;
}

static int start_on(void **state, const char *listen)
{
    static const struct http_raw_route sum = {"PUT",
                                              "/sum/*",
                                              1 << 30,
                                              .receive = sum_receive,
                                              .finish = sum_finish,
                                              .access = ACCESS_ANY};
    struct fixture *f = *state = g_new0(struct fixture, 1);
    f->server = http_server_new();
    http_server_add(f->server, &ECHO, echo, f);
    http_server_add_raw(f->server, &sum, f);
    f->http = http_client_new();
    f->peer = (struct http_peer){http_server_address(f->server), PATIENT_MS};
    return http_server_start(f->server, listen, &f->error);
}

static int start(void **state)
{
    return start_on(state, "127.0.0.1:0");
}

static int stop(void **state)
{
    struct fixture *f = *state;
    http_client_free(f->http);
    http_server_free(f->server);
    arena_free(&f->arena);
    g_free(f);
    return 0;
}

static int call(struct fixture *f, struct failure *message, const struct caller *caller)
{
    struct failure request = *message;
    return http_client_call(f->http, &f->peer, &ECHO, &request, &f->arena, message, caller,
                            &f->error);
}

static int send_text(struct fixture *f, const char *method, const char *target, const char *body)
{
    struct http_request request = {method, target, .body = body, .body_length = strlen(body)};
    return http_client_request(f->http, &f->peer, &request, NULL, &f->error);
}

static void messages_of_any_allowed_length_come_back(void **state)
{
    for (size_t length = 0; length < HTTP_SHORT_BODY_MAX; length = length * 7 + 1) {
        g_autofree char *text = g_strnfill(length, 'x');
        struct failure message = {.message = text};
        assert_int_equal(call(*state, &message, NULL), 0);
        assert_string_equal(message.message, text);
        assert_string_equal(message.server, "127.0.0.1");
    }
}

static void a_failure_keeps_its_code_message_and_pause(void **state)
{
    struct fixture *f = *state;
    assert_int_equal(call(f, &(struct failure){.error = -ENOTEMPTY}, NULL), -ENOTEMPTY);
    assert_string_equal(f->error.message, "as asked");
    assert_int_equal(call(f, &(struct failure){.error = -E_BUSY}, NULL), -E_BUSY);
    assert_int_equal(f->error.retry_after_ms, 3);
}

static void bad_requests_are_refused_and_the_server_carries_on(void **state)
{
    struct fixture *f = *state;
    assert_int_equal(send_text(f, "POST", "/v1/echo", "{\"message\""), -EINVAL);
    assert_int_equal(send_text(f, "POST", "/v1/echo", "{\"message\": 7}"), -EINVAL);
    assert_non_null(strstr(f->error.message, "message"));
    assert_int_equal(send_text(f, "POST", "/v1/nowhere", "{}"), -E_NO_ROUTE);
    assert_int_equal(send_text(f, "DELETE", "/v1/echo", ""), -E_NO_ROUTE);
    g_autofree char *huge = g_strnfill(HTTP_JSON_BODY_MAX + 1, ' ');
    assert_int_equal(send_text(f, "POST", "/v1/echo", huge), -EMSGSIZE);
    assert_int_equal(send_text(f, "GET", "/v1/echo", ""), 0);
    assert_int_equal(send_text(f, "GET", "/healthz", ""), 0);
}

static void a_target_cannot_add_lines_to_its_request(void **state)
{
    struct fixture *f = *state;
    assert_int_equal(send_text(f, "GET", "/healthz", ""), 0);
    assert_int_equal(send_text(f, "GET", "/healthz HTTP/1.1\r\nMore: yes", ""), -EINVAL);
    assert_non_null(strstr(f->error.message, "white space"));
    assert_int_equal(send_text(f, "GET", "/healthz", ""), 0);
}

static void a_body_can_be_sent_in_steps(void **state)
{
    struct fixture *f = *state;
    const size_t pieces[] = {1, 4096, 3 << 20, 17, 300000};
    g_autofree char *ones = g_strnfill(3 << 20, 1);
    for (int round = 0; round < 3; round++) {
        uint64_t sum = 0;
        struct http_request put = {"PUT", "/sum/x", .consume = keep_sum, .context = &sum};
        for (size_t i = 0; i < G_N_ELEMENTS(pieces); i++)
            put.body_length += pieces[i];
        struct http_transfer *transfer = http_transfer_begin(f->http, &f->peer, &put, NULL);
        for (size_t i = 0; i < G_N_ELEMENTS(pieces); i++)
            http_transfer_send(transfer, ones, pieces[i]);
        assert_int_equal(http_transfer_finish(transfer, &f->error), 0);
        assert_int_equal(sum, put.body_length);
        assert_int_equal(call(f, &(struct failure){0}, NULL), 0);
    }
}

static bool has_left(void *context)
{
    (void)context;
    return true;
}

static void a_silent_or_absent_server_ends_the_call(void **state)
{
    struct fixture *f = *state;
    char address[ADDRESS_MAX];
    int silent = listener_open("127.0.0.1:0", address, NULL);
    struct failure message = {0};
    f->peer.address = address;
    assert_int_equal(call(f, &message, &(struct caller){.gone = has_left}), -EINTR);
    assert_int_equal(call(f, &message, &(struct caller){clock_ms() + 1}), -ETIMEDOUT);
    f->peer.stall_ms = 50;
    assert_int_equal(call(f, &message, NULL), -E_UNREACHABLE);
    assert_string_equal(f->error.server, address);
    close(silent);
    f->peer.stall_ms = PATIENT_MS;
    assert_int_equal(call(f, &message, NULL), -E_UNREACHABLE);
    assert_non_null(strstr(f->error.message, "refused"));
}

static void the_link_passes_absent_masters_and_outlasts_busy_ones(void **state)
{
    struct fixture *f = *state;
    char absent[ADDRESS_MAX];
    close(listener_open("127.0.0.1:0", absent, NULL));
    struct master_link *link;
    char *masters = arena_printf(&f->arena, "%s,%s", absent, f->peer.address);
    assert_int_equal(master_link_new(f->http, masters, &link, NULL), 0);
    struct failure request = {.message = "hello"}, reply;
    struct master_call echo_call = {&ECHO, &request, &reply, &f->arena, 0};
    f->busy_answers = 3;
    assert_int_equal(master_link_call(link, &echo_call, NULL, NULL), 0);
    assert_string_equal(reply.message, "hello");
    master_link_free(link);
}

static void a_port_in_use_is_named(void **state)
{
    struct fixture *f = *state;
    struct http_server *second = http_server_new();
    assert_int_equal(http_server_start(second, f->peer.address, &f->error), -EADDRINUSE);
    assert_non_null(strstr(f->error.message, f->peer.address));
    http_server_free(second);
}

static void ipv6_works(void **state)
{
    int code = start_on(state, "[::1]:0");
    struct failure message = {0};
    if (code == 0) {
        assert_int_equal(call(*state, &message, NULL), 0);
        assert_string_equal(message.server, "[::1]");
    } else {
        assert_true(code == -EADDRNOTAVAIL || code == -EAFNOSUPPORT);
        skip();
    }
}

static void addresses_are_completed_or_refused(void **state)
{
    (void)state;
    g_auto(GStrv) list = NULL;
    assert_int_equal(address_parse_list("a.example, 10.0.0.1:9,[::1],[::1]:80", 7, &list, NULL), 0);
    g_autofree char *joined = g_strjoinv(" ", list);
    assert_string_equal(joined, "a.example:7 10.0.0.1:9 [::1]:7 [::1]:80");
    const char *bad[] = {"",     ":1",    "a:",     "a:65536", "a:-1", "a:1x", "a:0",   "::1",
                         "[::1", "[a]:1", "[::1]x", "a,,b",    "a/b",  "a@b",  "a&b=1", "a b"};
    for (size_t i = 0; i < G_N_ELEMENTS(bad); i++)
        assert_int_equal(address_parse_list(bad[i], 7, &list, NULL), -EINVAL);
}

#define SERVED(test) cmocka_unit_test_setup_teardown(test, start, stop)

int main(void)
{
    const struct CMUnitTest tests[] = {
        SERVED(messages_of_any_allowed_length_come_back),
        SERVED(a_failure_keeps_its_code_message_and_pause),
        SERVED(bad_requests_are_refused_and_the_server_carries_on),
        SERVED(a_target_cannot_add_lines_to_its_request),
        SERVED(a_body_can_be_sent_in_steps),
        SERVED(a_silent_or_absent_server_ends_the_call),
        SERVED(the_link_passes_absent_masters_and_outlasts_busy_ones),
        SERVED(a_port_in_use_is_named),
        cmocka_unit_test_teardown(ipv6_works, stop),
        cmocka_unit_test(addresses_are_completed_or_refused),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
