/* Turns a finished transfer into a code and a message. */
#include "common/rpc/curl/private.h"

static int read_failure(struct http_transfer *transfer, long status, struct error *error)
{
    int code = http_failure_read(transfer->address, status, transfer->failure, error);
    /* Retry-After counts whole seconds, which is too coarse for a server that is only busy. */
    struct curl_header *header;
    guint64 pause_ms;
    if (curl_easy_header(transfer->easy, "Retry-After-Ms", 0, CURLH_HEADER, -1, &header) == 0 &&
        g_ascii_string_to_unsigned(header->value, 10, 0, UINT32_MAX, &pause_ms, NULL))
        error->retry_after_ms = (uint32_t)pause_ms;
    return code;
}

int http_outcome(struct http_transfer *transfer, struct error *error)
{
    const struct progress *now = &transfer->now;
    long status = http_handle_status(transfer), cause = 0;
    int code = now->code;
    if (code) {
        *error = transfer->error;
    } else if ((code = http_speech_explain(transfer, error))) {
        /* The message says what to change. */
    } else if (now->result == CURLE_OK && status / 100 != 1) {
        return status / 100 == 2 ? 0 : read_failure(transfer, status, error);
    } else {
        if (now->result == CURLE_COULDNT_CONNECT)
            curl_easy_getinfo(transfer->easy, CURLINFO_OS_ERRNO, &cause);
        cause = cause ? cause : now->socket_error;
        const char *reason = cause ? g_strerror((int)cause) : curl_easy_strerror(now->result);
        if (now->result == CURLE_SEND_FAIL_REWIND || now->result == CURLE_OK)
            reason = "the connection broke";
        if (now->result == CURLE_SSL_CONNECT_ERROR)
            reason = "the TLS handshake broke off; the server may have no certificate yet";
        code = error_set(error, -E_UNREACHABLE, "%s: %s", transfer->address, reason);
    }
    g_strlcpy(error->server, transfer->address, sizeof error->server);
    return code;
}
