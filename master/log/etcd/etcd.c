/* The gateway writes 64-bit numbers as strings, and leaves out whatever is zero or false. */
#include "master/log/etcd/etcd.h"

#include <curl/curl.h>
#include <inttypes.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "common/base/address.h"
#include "common/base/log.h"

enum {
    DEFAULT_PORT = 2379,
    DOUBLINGS_MAX = 2,
    BYTES_A_MS = 1024, /* the slowest that a long request may travel */
    ERRAND_MS = 1000,
};

#define SEE_ALARMS "; see \"Alarms in etcd\" in docs/reference/failover.md"

struct etcd {
    const struct etcd_settings *settings;
    char **urls;
    unsigned count;
    _Atomic unsigned current;  /* the member to ask first */
    _Atomic unsigned timeouts; /* in a row */
    struct curl_slist *headers;
    GAsyncQueue *idle; /* of CURL handles, each with its connections */
};

/* Rewrites `*url` as SCHEME://HOST:PORT. */
static int check_url(char **url, const struct etcd_settings *settings, struct error *error)
{
    bool secure = g_str_has_prefix(g_strstrip(*url), "https://");
    if (!secure && !g_str_has_prefix(*url, "http://"))
        return error_set(error, -EINVAL, "etcd: \"%s\" must start with http:// or https://", *url);
    if (!secure && (settings->ca || settings->cert))
        return error_set(error, -EINVAL, "etcd: certificates are given, but %s is not https", *url);
    g_autofree char *rest = g_strdup(strstr(*url, "//") + 2);
    if (g_str_has_suffix(rest, "/"))
        rest[strlen(rest) - 1] = '\0';
    struct address address;
    int code = address_parse(rest, DEFAULT_PORT, &address, error);
    if (code < 0)
        return error_wrap(error, code, "etcd");
    if (!secure && !address_is_loopback(&address))
        log_warning("etcd at %s is reached without TLS, so the cluster's keys cross the network "
                    "in the clear; give an https:// URL",
                    *url);
    char text[ADDRESS_MAX];
    address_format(&address, text);
    g_free(*url);
    *url = g_strconcat(secure ? "https://" : "http://", text, NULL);
    return 0;
}

static int check_settings(const struct etcd_settings *settings, char **urls, struct error *error)
{
    if (!urls[0])
        return error_set(error, -EINVAL, "etcd: give the URL of at least one member");
    if (!settings->cert != !settings->key)
        return error_set(error, -EINVAL, "etcd_cert and etcd_key go together");
    const char *files[] = {settings->ca, settings->cert, settings->key};
    for (size_t i = 0; i < G_N_ELEMENTS(files); i++)
        if (files[i] && access(files[i], R_OK) != 0)
            return error_from_errno(error, "cannot read %s", files[i]);
    int code = 0;
    for (char **url = urls; *url && code == 0; url++)
        code = check_url(url, settings, error);
    return code;
}

int etcd_new(const struct etcd_settings *settings, struct etcd **etcd, struct error *error)
{
    g_auto(GStrv) urls = g_strsplit(settings->urls, ",", 0);
    int code = check_settings(settings, urls, error);
    if (code < 0)
        return code;
    INVARIANT(curl_global_init(CURL_GLOBAL_DEFAULT) == CURLE_OK);
    struct etcd *new = *etcd = g_new0(struct etcd, 1);
    new->settings = settings;
    new->count = g_strv_length(urls);
    new->urls = g_steal_pointer(&urls);
    new->headers = curl_slist_append(NULL, "Content-Type: application/json");
    new->headers = curl_slist_append(new->headers, "Expect:");
    new->idle = g_async_queue_new_full(curl_easy_cleanup);
    return 0;
}

void etcd_free(struct etcd *etcd)
{
    if (!etcd)
        return;
    g_async_queue_unref(etcd->idle);
    curl_slist_free_all(etcd->headers);
    g_strfreev(etcd->urls);
    g_free(etcd);
    curl_global_cleanup();
}

static size_t on_reply(char *data, size_t size, size_t count, void *text)
{
    g_string_append_len(text, data, (gssize)(size * count));
    return size * count;
}

static CURL *take_handle(struct etcd *etcd)
{
    CURL *easy = g_async_queue_try_pop(etcd->idle);
    if (easy)
        return easy;
    easy = curl_easy_init();
    INVARIANT(easy);
    curl_easy_setopt(easy, CURLOPT_NOSIGNAL, 1L);
    curl_easy_setopt(easy, CURLOPT_PROXY, "");
    curl_easy_setopt(easy, CURLOPT_QUICK_EXIT, 1L);
    curl_easy_setopt(easy, CURLOPT_HTTP_VERSION, (long)CURL_HTTP_VERSION_1_1);
    curl_easy_setopt(easy, CURLOPT_MAXCONNECTS, (long)etcd->count);
    curl_easy_setopt(easy, CURLOPT_HTTPHEADER, etcd->headers);
    curl_easy_setopt(easy, CURLOPT_WRITEFUNCTION, on_reply);
    if (etcd->settings->ca) {
        curl_easy_setopt(easy, CURLOPT_CAINFO, etcd->settings->ca);
        curl_easy_setopt(easy, CURLOPT_CAPATH, NULL);
    }
    curl_easy_setopt(easy, CURLOPT_SSLCERT, etcd->settings->cert);
    curl_easy_setopt(easy, CURLOPT_SSLKEY, etcd->settings->key);
    return easy;
}

/* -EROFS if `text`, from a refusal or from a member's status, tells of an alarm; or else 0. */
static int explain_alarm(const char *text, struct error *error)
{
    if (strstr(text, "NOSPACE") || strstr(text, "database space exceeded"))
        return error_set(error, -EROFS,
                         "etcd is out of space (alarm NOSPACE), and takes no changes: run `etcdctl "
                         "compact`, `etcdctl defrag` and `etcdctl alarm disarm`" SEE_ALARMS);
    if (strstr(text, "CORRUPT") || strstr(text, "corrupt cluster"))
        return error_set(error, -EROFS,
                         "etcd has found a member corrupt (alarm CORRUPT): replace the one that "
                         "`etcdctl alarm list` names, and run `etcdctl alarm disarm`" SEE_ALARMS);
    return 0;
}

static int explain_refusal(const char *member, long status, const char *message,
                           struct error *error)
{
    if (explain_alarm(message, error) < 0)
        return -EROFS;
    if (status == 404)
        return error_set(
            error, -E_UNREACHABLE,
            "etcd at %s has no JSON gateway (HTTP status 404): check that this is the client "
            "port, and set `enable-grpc-gateway: true` in etcd's configuration",
            member);
    return error_set(error, -E_UNREACHABLE, "etcd at %s: HTTP status %ld: %.200s", member, status,
                     message);
}

/* -ETIMEDOUT for silence, -EROFS for an alarm, which holds for all members, and -E_UNREACHABLE for
 * any other failure. The caller frees `*reply`. */
static int post_to(struct etcd *etcd, const char *member, const char *path, const char *body,
                   uint64_t timeout_ms, json_t **reply, struct error *error)
{
    g_autofree char *url = g_strconcat(member, path, NULL);
    g_autoptr(GString) text = g_string_new(NULL);
    char reason[CURL_ERROR_SIZE] = "";
    long status = 0;
    CURL *easy = take_handle(etcd);
    curl_easy_setopt(easy, CURLOPT_URL, url);
    curl_easy_setopt(easy, CURLOPT_POSTFIELDS, body);
    curl_easy_setopt(easy, CURLOPT_TIMEOUT_MS, (long)timeout_ms);
    curl_easy_setopt(easy, CURLOPT_WRITEDATA, text);
    curl_easy_setopt(easy, CURLOPT_ERRORBUFFER, reason);
    CURLcode result = curl_easy_perform(easy);
    curl_easy_getinfo(easy, CURLINFO_RESPONSE_CODE, &status);
    curl_easy_setopt(easy, CURLOPT_ERRORBUFFER, NULL);
    g_async_queue_push_front(etcd->idle, easy);

    if (result == CURLE_OPERATION_TIMEDOUT)
        return error_set(error, -ETIMEDOUT, "etcd at %s is silent, or has no quorum", member);
    if (result != CURLE_OK)
        return error_set(error, -E_UNREACHABLE, "etcd at %s: %s", member,
                         *reason && result != CURLE_COULDNT_CONNECT ? reason
                                                                    : curl_easy_strerror(result));
    json_t *parsed = json_loadb(text->str, text->len, 0, NULL);
    if (status == 200 && json_object_get(parsed, "header")) {
        *reply = parsed;
        return 0;
    }
    const char *message = json_string_value(json_object_get(parsed, "message"));
    int code = explain_refusal(member, status, message ? message : g_strchomp(text->str), error);
    json_decref(parsed);
    return code;
}

/* Takes `request`. Only one member's silence is waited for, so that the time is bounded. */
static int post(struct etcd *etcd, const char *path, json_t *request, uint64_t patience_ms,
                json_t **reply, struct error *error)
{
    char *body = json_dumps(request, JSON_COMPACT);
    json_decref(request);
    INVARIANT(body);
    unsigned timeouts = etcd->timeouts;
    uint64_t timeout_ms = patience_ms << MIN(timeouts / etcd->count, DOUBLINGS_MAX);
    int code = -E_UNREACHABLE;
    for (unsigned left = etcd->count; left > 0 && code == -E_UNREACHABLE; left--) {
        unsigned index = etcd->current;
        code = post_to(etcd, etcd->urls[index], path, body, timeout_ms, reply, error);
        /* Threads that fail together move on by one member, not by one each. */
        if (code < 0)
            atomic_compare_exchange_strong(&etcd->current, &index, (index + 1) % etcd->count);
    }
    free(body);
    etcd->timeouts = code == 0 ? 0 : timeouts + (code == -ETIMEDOUT);
    return code < 0 ? -E_UNREACHABLE : 0;
}

static json_t *encode(struct bytes bytes)
{
    g_autofree char *text = g_base64_encode(bytes.data, bytes.length);
    return json_string_nocheck(text);
}

static json_t *encode_key(const struct etcd_txn *txn, const char *key)
{
    g_autofree char *whole = g_strconcat(txn->etcd->settings->prefix, "/", key, NULL);
    return encode((struct bytes){(const uint8_t *)whole, strlen(whole)});
}

static json_t *encode_range(const struct etcd_txn *txn, const char *key, const char *end)
{
    return json_pack("{so so*}", "key", encode_key(txn, key), "range_end",
                     end ? encode_key(txn, end) : NULL);
}

struct etcd_txn etcd_begin(struct etcd *etcd)
{
    return (struct etcd_txn){etcd, json_array(), json_array(), json_array(), 0};
}

void etcd_if_value(struct etcd_txn *txn, const char *key, struct bytes value)
{
    json_array_append_new(txn->conditions, json_pack("{so ss so}", "key", encode_key(txn, key),
                                                     "target", "VALUE", "value", encode(value)));
}

void etcd_if_revision(struct etcd_txn *txn, const char *key, uint64_t revision)
{
    json_array_append_new(txn->conditions,
                          json_pack("{so ss sI}", "key", encode_key(txn, key), "target", "MOD",
                                    "mod_revision", (json_int_t)revision));
}

void etcd_put(struct etcd_txn *txn, const char *key, struct bytes value)
{
    txn->bytes += value.length;
    json_array_append_new(txn->writes, json_pack("{s{so so}}", "request_put", "key",
                                                 encode_key(txn, key), "value", encode(value)));
}

void etcd_delete(struct etcd_txn *txn, const char *key, const char *end)
{
    json_array_append_new(txn->writes,
                          json_pack("{so}", "request_delete_range", encode_range(txn, key, end)));
}

void etcd_get(struct etcd_txn *txn, const char *key, const char *end, unsigned limit)
{
    json_t *range = encode_range(txn, key, end);
    json_object_set_new(range, "limit", json_integer(limit));
    json_array_append_new(txn->reads, json_pack("{so}", "request_range", range));
}

static uint64_t number_in(const json_t *object, const char *name)
{
    const char *text = json_string_value(json_object_get(object, name));
    return text ? g_ascii_strtoull(text, NULL, 10) : 0;
}

/* The bytes are followed by a zero. */
static struct bytes bytes_in(const json_t *object, const char *name, struct arena *arena)
{
    const json_t *text = json_object_get(object, name);
    size_t length = json_string_length(text);
    uint8_t *data = arena_alloc(arena, length / 4 * 3 + 4);
    if (length > 0)
        length =
            g_base64_decode_step(json_string_value(text), length, data, &(int){0}, &(guint){0});
    data[length] = '\0';
    return (struct bytes){data, length};
}

static void take_rows(const struct etcd *etcd, const json_t *rows, struct arena *arena,
                      struct etcd_reply *reply)
{
    for (size_t i = 0; i < json_array_size(rows); i++) {
        const json_t *row = json_array_get(rows, i);
        struct bytes key = bytes_in(row, "key", arena);
        *ARENA_PUSH(arena, reply->rows) = (struct etcd_row){
            .key = (const char *)key.data + MIN(strlen(etcd->settings->prefix) + 1, key.length),
            .value = bytes_in(row, "value", arena),
            .revision = number_in(row, "mod_revision"),
        };
    }
}

int etcd_commit(struct etcd_txn *txn, uint64_t patience_ms, struct arena *arena,
                struct etcd_reply *reply, struct error *error)
{
    *reply = (struct etcd_reply){0};
    if (json_array_size(txn->conditions) == 0)
        json_array_extend(txn->writes, txn->reads);
    json_t *request = json_pack("{so so so}", "compare", txn->conditions, "success", txn->writes,
                                "failure", txn->reads);
    json_t *answer = NULL;
    int code = post(txn->etcd, "/v3/kv/txn", request, patience_ms + txn->bytes / BYTES_A_MS,
                    &answer, error);
    if (code < 0)
        return code;
    reply->succeeded = json_is_true(json_object_get(answer, "succeeded"));
    reply->revision = number_in(json_object_get(answer, "header"), "revision");
    const json_t *responses = json_object_get(answer, "responses");
    for (size_t i = 0; i < json_array_size(responses); i++) {
        const json_t *range = json_object_get(json_array_get(responses, i), "response_range");
        take_rows(txn->etcd, json_object_get(range, "kvs"), arena, reply);
    }
    json_decref(answer);
    return 0;
}

const struct etcd_row *etcd_find(const struct etcd_reply *reply, const char *key)
{
    for (size_t i = 0; i < reply->rows_count; i++)
        if (strcmp(reply->rows[i].key, key) == 0)
            return &reply->rows[i];
    return NULL;
}

int etcd_compact(struct etcd *etcd, uint64_t revision, struct error *error)
{
    char body[48];
    g_snprintf(body, sizeof body, "{\"revision\":%" PRIu64 "}", revision);
    json_t *answer = NULL;
    int code = post_to(etcd, etcd->urls[etcd->current], "/v3/kv/compaction", body, ERRAND_MS,
                       &answer, error);
    json_decref(answer);
    return code;
}

size_t etcd_member_count(const struct etcd *etcd)
{
    return etcd->count;
}

int etcd_check_member(struct etcd *etcd, size_t index, struct error *error)
{
    const char *url = etcd->urls[index];
    json_t *answer = NULL;
    int code = post_to(etcd, url, "/v3/maintenance/status", "{}", ERRAND_MS, &answer, error);
    const char *alarm = json_string_value(json_array_get(json_object_get(answer, "errors"), 0));
    if (alarm && (code = explain_alarm(alarm, error)) == 0)
        code = error_set(error, -E_UNREACHABLE, "etcd at %s: %s", url, alarm);
    json_decref(answer);
    return code;
}

void etcd_seek_leader(struct etcd *etcd)
{
    unsigned first = etcd->current;
    for (unsigned step = 0; etcd->count > 1 && step < etcd->count; step++) {
        unsigned index = (first + step) % etcd->count;
        json_t *answer = NULL;
        post_to(etcd, etcd->urls[index], "/v3/maintenance/status", "{}", ERRAND_MS, &answer, NULL);
        uint64_t leader = number_in(answer, "leader");
        bool leads = leader && leader == number_in(json_object_get(answer, "header"), "member_id");
        json_decref(answer);
        if (leads) {
            atomic_compare_exchange_strong(&etcd->current, &first, index);
            return;
        }
    }
}
