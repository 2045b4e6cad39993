/* As much of libcurl as the master uses to call etcd. */
#define CURL_DISABLE_TYPECHECK
#include <curl/curl.h>
#include <string.h>

#include "common/env/clock.h"
#include "common/rpc/http_client.h"
#include "common/rpc/http_status.h"
#include "tests/simulator/system/own.h"

struct easy {
    struct http_client *http;
    const char *url, *body;
    long timeout_ms, status;
    curl_write_callback write;
    void *context;
};

OWN_AS_NOTHING(curl_global_init)
OWN_AS_NOTHING(curl_global_cleanup)

struct easy *OWN(curl_easy_init)(void)
{
    struct easy *easy = g_new0(struct easy, 1);
    easy->http = http_client_new();
    return easy;
}

void OWN(curl_easy_cleanup)(struct easy *easy)
{
    http_client_free(easy->http);
    g_free(easy);
}

CURLcode OWN(curl_easy_setopt)(struct easy *easy, CURLoption option, ...)
{
    va_list arguments;
    va_start(arguments, option);
    if (option == CURLOPT_URL)
        easy->url = va_arg(arguments, const char *);
    else if (option == CURLOPT_POSTFIELDS)
        easy->body = va_arg(arguments, const char *);
    else if (option == CURLOPT_TIMEOUT_MS)
        easy->timeout_ms = va_arg(arguments, long);
    else if (option == CURLOPT_WRITEFUNCTION)
        easy->write = va_arg(arguments, curl_write_callback);
    else if (option == CURLOPT_WRITEDATA)
        easy->context = va_arg(arguments, void *);
    va_end(arguments);
    return CURLE_OK;
}

CURLcode OWN(curl_easy_getinfo)(struct easy *easy, CURLINFO info, ...)
{
    INVARIANT(info == CURLINFO_RESPONSE_CODE);
    va_list arguments;
    va_start(arguments, info);
    *va_arg(arguments, long *) = easy->status;
    va_end(arguments);
    return CURLE_OK;
}

static int consume(void *context, const uint8_t *data, size_t length, struct error *error)
{
    const struct easy *easy = context;
    easy->write((char *)data, 1, length, easy->context);
    return 0;
}

CURLcode OWN(curl_easy_perform)(struct easy *easy)
{
    const char *host = strstr(easy->url, "//") + 2, *path = strchr(host, '/');
    g_autofree char *address = g_strndup(host, (size_t)(path - host));
    const struct http_request post = {.method = "POST",
                                      .target = path,
                                      .json = true,
                                      .body = easy->body,
                                      .body_length = strlen(easy->body),
                                      .consume = consume,
                                      .context = easy};
    uint64_t deadline_ms = clock_ms() + (uint64_t)easy->timeout_ms;
    int code = http_client_request(easy->http, &(struct http_peer){address, easy->timeout_ms},
                                   &post, &(struct caller){.deadline_ms = deadline_ms}, NULL);
    easy->status = code ? HTTP_STATUS_SERVICE_UNAVAILABLE : HTTP_STATUS_OK;
    if (code && clock_ms() >= deadline_ms)
        return CURLE_OPERATION_TIMEDOUT;
    return code == -E_UNREACHABLE ? CURLE_COULDNT_CONNECT : CURLE_OK;
}
