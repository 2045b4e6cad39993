/* Whether a request goes over TLS.
 *
 * Beyond loopback it does, unless the credentials say `tls: off`, and nothing that a server answers
 * changes that. On loopback it depends on where else the server listens. So the client guesses,
 * tries the other way if the server says so, and remembers. */
#include "common/base/address.h"
#include "common/rpc/curl/private.h"
#include "common/rpc/http_status.h"

enum {
    VERDICT_WAIT_MS = 250 /* for the answer to a guess, before a body that cannot be sent twice */
};

enum {
    UNKNOWN,
    PLAIN,
    ENCRYPTED
}; /* in http_client.speech */

static CURLcode on_tls_context(CURL *easy, void *context, void *data)
{
    (void)easy;
    struct speech *speech = data;
    return tls_trust_apply(speech->trust, context, &speech->check) ? CURLE_OK : CURLE_OUT_OF_MEMORY;
}

void http_speech_init(struct http_transfer *transfer, bool to_master)
{
    struct http_client *http = transfer->http;
    struct speech *speech = &transfer->speech;
    struct address address = {0};
    address_parse(transfer->address, 0, &address, NULL);
    g_strlcpy(speech->check.host, address.host, sizeof speech->check.host);
    speech->check.master = to_master;

    pthread_mutex_lock(&http->lock);
    speech->version = http->speech_version;
    speech->trust = tls_trust_hold(http->trust);
    speech->has_token = http->credentials.token != NULL;
    speech->has_authority = http->credentials.authority != NULL;
    speech->tls_off = http->credentials.tls_off;
    int known = GPOINTER_TO_INT(g_hash_table_lookup(http->speech, transfer->address));
    pthread_mutex_unlock(&http->lock);
    bool loopback = address_is_loopback(&address);
    speech->tls = known == UNKNOWN ? !loopback && !speech->tls_off : known == ENCRYPTED;
    speech->guessed = known == UNKNOWN && loopback;

    CURL *easy = transfer->easy;
    curl_easy_setopt(easy, CURLOPT_CAINFO, NULL);
    curl_easy_setopt(easy, CURLOPT_CAPATH, NULL);
    curl_easy_setopt(easy, CURLOPT_SSLVERSION, (long)CURL_SSLVERSION_TLSv1_2);
    curl_easy_setopt(easy, CURLOPT_TLS13_CIPHERS,
                     "TLS_AES_128_GCM_SHA256:TLS_AES_256_GCM_SHA384:TLS_CHACHA20_POLY1305_SHA256");
    curl_easy_setopt(easy, CURLOPT_SSL_SESSIONID_CACHE, 0L); /* so that each handshake is checked */
    curl_easy_setopt(easy, CURLOPT_EXPECT_100_TIMEOUT_MS, (long)VERDICT_WAIT_MS);
    INVARIANT(curl_easy_setopt(easy, CURLOPT_SSL_CTX_FUNCTION, on_tls_context) == CURLE_OK);
    curl_easy_setopt(easy, CURLOPT_SSL_CTX_DATA, speech);
}

bool http_speech_is_current(const struct http_transfer *transfer, bool to_master)
{
    const struct speech *speech = &transfer->speech;
    return speech->version == transfer->http->speech_version &&
           (speech->check.master || !to_master);
}

bool http_speech_may_connect(struct http_transfer *transfer, const struct sockaddr *to)
{
    struct speech *speech = &transfer->speech;
    speech->on_loopback = address_socket_is_loopback(to);
    speech->forbidden = !speech->tls && !speech->tls_off && !speech->on_loopback;
    return !speech->forbidden;
}

void http_speech_aim(struct http_transfer *transfer)
{
    struct speech *speech = &transfer->speech;
    speech->forbidden = speech->check.answered_plain = speech->check.foreign = false;
    speech->check.problem[0] = '\0';
    g_string_assign(transfer->url, speech->tls ? "https://" : "http://");
    g_string_append(transfer->url, transfer->address);
    curl_easy_setopt(transfer->easy, CURLOPT_URL, transfer->url->str);
    /* In the URL, libcurl would go over a long grant or note many times, byte by byte. */
    curl_easy_setopt(transfer->easy, CURLOPT_REQUEST_TARGET, transfer->now.request->target);
}

static bool is_mismatch(const struct http_transfer *transfer)
{
    return transfer->speech.tls ? transfer->speech.check.answered_plain
                                : http_handle_status(transfer) == HTTP_STATUS_TLS_REQUIRED;
}

static void remember(struct http_transfer *transfer, bool corrected)
{
    struct http_client *http = transfer->http;
    struct speech *speech = &transfer->speech;
    pthread_mutex_lock(&http->lock);
    g_hash_table_insert(http->speech, g_strdup(transfer->address),
                        GINT_TO_POINTER(speech->tls ? ENCRYPTED : PLAIN));
    /* Other idle connections would repeat the mistake. This one stays as current as it was. */
    if (corrected && speech->version == http->speech_version++)
        speech->version++;
    pthread_mutex_unlock(&http->lock);
    speech->guessed = false;
}

bool http_speech_reconsider(struct http_transfer *transfer)
{
    struct speech *speech = &transfer->speech;
    bool mismatch = is_mismatch(transfer);
    if (transfer->now.switched || !(speech->forbidden || (mismatch && speech->on_loopback))) {
        if (speech->guessed && !mismatch && transfer->now.result == CURLE_OK)
            remember(transfer, false);
        return false;
    }
    speech->tls = !speech->tls;
    remember(transfer, true);
    return transfer->now.switched = true;
}

int http_speech_explain(const struct http_transfer *transfer, struct error *error)
{
    const struct speech *speech = &transfer->speech;
    bool mismatch = is_mismatch(transfer);
    if (!mismatch && !*speech->check.problem)
        return 0;
    const char *cause = speech->check.problem;
    int code = speech->check.foreign ? -E_UNTRUSTED : -E_TLS;
    if (!speech->has_token) {
        cause = "it cannot be verified without credentials";
        code = -E_BAD_TOKEN;
    } else if (mismatch && speech->tls) {
        cause = "it speaks no TLS: start it with --tls on, or else add the line `tls: off` to the "
                "credentials";
    } else if (mismatch) {
        cause = "it speaks only TLS: remove the line `tls: off` from the credentials, or else "
                "start it with --tls off";
    } else if (!speech->has_authority) {
        cause = "it cannot be verified, because the credentials hold no certificate";
    }
    /* One chunkserver of many is passed over, as if it were down. */
    return error_set(error, transfer->now.request->to_master ? code : -E_UNREACHABLE, "%s: %s",
                     transfer->address, cause);
}
