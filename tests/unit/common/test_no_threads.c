/* Work gets done in a process that can start no more threads. */
#include <dlfcn.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "common/env/pool.h"
#include "common/env/thread.h"
#include "common/rpc/http_client.h"
#include "common/rpc/http_server.h"

enum {
    TASKS = 50,
    PATIENT_MS = 60000
};

static _Atomic int refusals_left, refused;

/* This takes the place of the C library's. */
int pthread_create(pthread_t *thread, const pthread_attr_t *attributes, void *(*body)(void *),
                   void *argument)
{
    int (*real)(pthread_t *, const pthread_attr_t *, void *(*)(void *), void *) =
        dlsym(RTLD_NEXT, "pthread_create");
    if (refusals_left <= 0)
        return real(thread, attributes, body, argument);
    refusals_left--;
    refused++;
    return EAGAIN;
}

static int reset(void **state)
{
    (void)state;
    refusals_left = refused = 0;
    return 0;
}

static void *echo(void *argument)
{
    return argument;
}

static void a_thread_that_is_needed_is_waited_for(void **state)
{
    refusals_left = 3;
    pthread_t thread;
    void *result = NULL;
    thread_start(&thread, echo, state);
    pthread_join(thread, &result);
    assert_ptr_equal(result, state);
}

struct calls {
    struct http_client *http;
    const char *address;
    pthread_mutex_t start;
    _Atomic int answered;
};

static void call(void *task, void *context)
{
    (void)task;
    struct calls *calls = context;
    pthread_mutex_lock(&calls->start);
    pthread_mutex_unlock(&calls->start);
    const struct http_request request = {.method = "GET", .target = "/healthz"};
    calls->answered +=
        http_client_request(calls->http, &(struct http_peer){calls->address, PATIENT_MS}, &request,
                            NULL, NULL) == 0;
}

static void a_pool_and_a_server_make_do_with_the_threads_that_they_have(void **state)
{
    struct http_server *server = http_server_new();
    assert_int_equal(http_server_start(server, "127.0.0.1:0", NULL), 0);
    struct calls calls = {http_client_new(), http_server_address(server),
                          PTHREAD_MUTEX_INITIALIZER};
    struct pool *pool = pool_new(call, &calls, (struct pool_size){4, 64});
    refusals_left = INT32_MAX;
    pthread_mutex_lock(&calls.start);
    for (int i = 0; i < TASKS; i++)
        pool_push(pool, state);
    pthread_mutex_unlock(&calls.start);
    pool_free(pool);
    assert_int_equal(calls.answered, TASKS);
    assert_true(refused > TASKS);
    http_client_free(calls.http);
    http_server_free(server);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_teardown(a_thread_that_is_needed_is_waited_for, reset),
        cmocka_unit_test_teardown(a_pool_and_a_server_make_do_with_the_threads_that_they_have,
                                  reset),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
