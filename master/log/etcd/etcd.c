#include "master/log/etcd/etcd.h"

#include <stdatomic.h>
#include <string.h>
#include <unistd.h>

#include "common/base/address.h"
#include "common/base/log.h"
#include "master/log/etcd/etcd_messages.h"
#include "master/log/etcd/protobuf.h"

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
    struct grpc **members;
    unsigned count;
    _Atomic unsigned current;  /* the member to ask first */
    _Atomic unsigned timeouts; /* in a row */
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
    struct etcd *new = *etcd = g_new0(struct etcd, 1);
    new->settings = settings;
    new->count = g_strv_length(urls);
    new->urls = g_steal_pointer(&urls);
    new->members = g_new(struct grpc *, new->count);
    for (unsigned i = 0; i < new->count; i++)
        new->members[i] = grpc_new(new->urls[i], settings);
    return 0;
}

void etcd_free(struct etcd *etcd)
{
    if (!etcd)
        return;
    for (unsigned i = 0; i < etcd->count; i++)
        grpc_free(etcd->members[i]);
    g_free(etcd->members);
    g_strfreev(etcd->urls);
    g_free(etcd);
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

static struct bytes bytes_of(const GString *message)
{
    return (struct bytes){(const uint8_t *)message->str, message->len};
}

/* Reads what it needs from a response. It may be called again, with that of another member. */
typedef void (*response_reader)(struct protobuf response, struct arena *arena, void *context);

struct errand {
    struct grpc_request request;
    struct arena *arena;
    response_reader read; /* may be NULL */
    void *context;
};

/* -ETIMEDOUT for silence, -EROFS for an alarm, which holds for all members, and -E_UNREACHABLE for
 * any other failure. */
static int ask_member(struct etcd *etcd, size_t index, const struct errand *errand,
                      struct error *error)
{
    const char *url = etcd->urls[index];
    bool malformed = false;
    struct protobuf response = {.malformed = &malformed};
    struct error cause;
    int code =
        grpc_call(etcd->members[index], &errand->request, errand->arena, &response.bytes, &cause);
    if (code == -ETIMEDOUT)
        return error_set(error, code, "etcd at %s is silent, or has no quorum", url);
    if (code < 0 && explain_alarm(cause.message, error) < 0)
        return -EROFS;
    if (code < 0)
        return error_set(error, code, "etcd at %s: %s", url, cause.message);
    if (errand->read)
        errand->read(response, errand->arena, errand->context);
    if (!protobuf_get(response, RESPONSE_HEADER).bytes.data || malformed)
        return error_set(error, -E_UNREACHABLE, "etcd at %s: its reply does not decode", url);
    return 0;
}

/* Only one member's silence is waited for, so that the time is bounded. */
static int ask_any(struct etcd *etcd, struct errand *errand, struct error *error)
{
    unsigned timeouts = etcd->timeouts;
    errand->request.timeout_ms <<= MIN(timeouts / etcd->count, DOUBLINGS_MAX);
    int code = -E_UNREACHABLE;
    for (unsigned left = etcd->count; left > 0 && code == -E_UNREACHABLE; left--) {
        unsigned index = etcd->current;
        code = ask_member(etcd, index, errand, error);
        /* Threads that fail together move on by one member, not by one each. */
        if (code < 0)
            atomic_compare_exchange_strong(&etcd->current, &index, (index + 1) % etcd->count);
    }
    etcd->timeouts = code == 0 ? 0 : timeouts + (code == -ETIMEDOUT);
    return code < 0 ? -E_UNREACHABLE : 0;
}

struct etcd_txn etcd_begin(struct etcd *etcd)
{
    return (struct etcd_txn){.etcd = etcd, .request = g_string_new(NULL)};
}

static void add_key(struct etcd_txn *txn, unsigned field, const char *key)
{
    size_t opened = protobuf_open(txn->request, field);
    g_string_append(txn->request, txn->etcd->settings->prefix);
    g_string_append_c(txn->request, '/');
    g_string_append(txn->request, key);
    protobuf_close(txn->request, opened);
}

static size_t open_condition(struct etcd_txn *txn, const char *key, unsigned target)
{
    INVARIANT(txn->conditional || txn->request->len == 0);
    txn->conditional = true;
    size_t opened = protobuf_open(txn->request, TXN_COMPARE);
    protobuf_put_number(txn->request, COMPARE_TARGET, target);
    add_key(txn, COMPARE_KEY, key);
    return opened;
}

void etcd_if_value(struct etcd_txn *txn, const char *key, struct bytes value)
{
    size_t opened = open_condition(txn, key, TARGET_VALUE);
    protobuf_put_bytes(txn->request, COMPARE_VALUE, value);
    protobuf_close(txn->request, opened);
}

void etcd_if_revision(struct etcd_txn *txn, const char *key, uint64_t revision)
{
    size_t opened = open_condition(txn, key, TARGET_MOD);
    protobuf_put_number(txn->request, COMPARE_MOD_REVISION, revision);
    protobuf_close(txn->request, opened);
}

struct operation {
    size_t outer, inner;
};

static struct operation open_operation(struct etcd_txn *txn, unsigned kind, const char *key,
                                       const char *end)
{
    bool instead = kind == OP_RANGE && txn->conditional;
    struct operation operation;
    operation.outer = protobuf_open(txn->request, instead ? TXN_FAILURE : TXN_SUCCESS);
    operation.inner = protobuf_open(txn->request, kind);
    add_key(txn, OP_KEY, key);
    if (end)
        add_key(txn, RANGE_END, end);
    return operation;
}

static void close_operation(struct etcd_txn *txn, struct operation operation)
{
    protobuf_close(txn->request, operation.inner);
    protobuf_close(txn->request, operation.outer);
}

void etcd_put(struct etcd_txn *txn, const char *key, struct bytes value)
{
    struct operation operation = open_operation(txn, OP_PUT, key, NULL);
    protobuf_put_bytes(txn->request, PUT_VALUE, value);
    close_operation(txn, operation);
}

void etcd_delete(struct etcd_txn *txn, const char *key, const char *end)
{
    close_operation(txn, open_operation(txn, OP_DELETE_RANGE, key, end));
}

void etcd_get(struct etcd_txn *txn, const char *key, const char *end, unsigned limit)
{
    struct operation operation = open_operation(txn, OP_RANGE, key, end);
    protobuf_put_number(txn->request, RANGE_LIMIT, limit);
    close_operation(txn, operation);
}

static const char *text_of(struct bytes bytes, size_t skipped, struct arena *arena)
{
    size_t length = bytes.length - MIN(skipped, bytes.length);
    return length ? memcpy(arena_alloc(arena, length + 1), bytes.data + skipped, length) : "";
}

struct txn_reader {
    size_t prefix_length;
    struct etcd_reply *reply;
};

static void read_txn(struct protobuf response, struct arena *arena, void *context)
{
    const struct txn_reader *reader = context;
    *reader->reply = (struct etcd_reply){
        .succeeded = protobuf_get(response, TXN_RESPONSE_SUCCEEDED).number != 0,
        .revision = protobuf_get(protobuf_get(response, RESPONSE_HEADER), HEADER_REVISION).number,
    };
    for (struct protobuf each, row; protobuf_next(&response, TXN_RESPONSE_RESPONSES, &each);) {
        struct protobuf range = protobuf_get(each, OP_RANGE);
        while (protobuf_next(&range, RANGE_RESPONSE_KVS, &row)) {
            struct bytes value = protobuf_get(row, KV_VALUE).bytes;
            *ARENA_PUSH(arena, reader->reply->rows) = (struct etcd_row){
                .key = text_of(protobuf_get(row, KV_KEY).bytes, reader->prefix_length, arena),
                .value = value.data ? value : (struct bytes){(const uint8_t *)"", 0},
                .revision = protobuf_get(row, KV_MOD_REVISION).number,
            };
        }
    }
}

int etcd_commit(struct etcd_txn *txn, uint64_t patience_ms, struct arena *arena,
                struct etcd_reply *reply, struct error *error)
{
    g_autoptr(GString) request = txn->request;
    struct txn_reader reader = {strlen(txn->etcd->settings->prefix) + 1, reply};
    struct errand errand = {
        {ETCD_TXN, bytes_of(request), patience_ms + request->len / BYTES_A_MS, txn->meanwhile},
        arena,
        read_txn,
        &reader};
    int code = ask_any(txn->etcd, &errand, error);
    if (code < 0)
        *reply = (struct etcd_reply){0};
    return code;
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
    SCOPED_ARENA(arena);
    g_autoptr(GString) request = g_string_new(NULL);
    protobuf_put_number(request, COMPACT_REVISION, revision);
    const struct errand errand = {.request = {ETCD_COMPACT, bytes_of(request), ERRAND_MS, NULL},
                                  .arena = &arena};
    return ask_member(etcd, etcd->current, &errand, error);
}

size_t etcd_member_count(const struct etcd *etcd)
{
    return etcd->count;
}

struct member_status {
    bool leads;
    struct error problem; /* its message may be empty */
};

static void read_status(struct protobuf response, struct arena *arena, void *context)
{
    struct member_status *status = context;
    struct protobuf header = protobuf_get(response, RESPONSE_HEADER);
    uint64_t leader = protobuf_get(response, STATUS_RESPONSE_LEADER).number;
    status->leads = leader != 0 && leader == protobuf_get(header, HEADER_MEMBER_ID).number;
    error_set(&status->problem, 0, "%s",
              text_of(protobuf_get(response, STATUS_RESPONSE_ERRORS).bytes, 0, arena));
}

static int ask_status(struct etcd *etcd, size_t index, struct member_status *status,
                      struct error *error)
{
    SCOPED_ARENA(arena);
    const struct errand errand = {
        {.method = ETCD_STATUS, .timeout_ms = ERRAND_MS}, &arena, read_status, status};
    return ask_member(etcd, index, &errand, error);
}

int etcd_check_member(struct etcd *etcd, size_t index, struct error *error)
{
    struct member_status status = {0};
    const char *problem = status.problem.message;
    int code = ask_status(etcd, index, &status, error);
    if (code == 0 && *problem && (code = explain_alarm(problem, error)) == 0)
        code = error_set(error, -E_UNREACHABLE, "etcd at %s: %s", etcd->urls[index], problem);
    return code;
}

void etcd_seek_leader(struct etcd *etcd)
{
    unsigned first = etcd->current;
    for (unsigned step = 0; etcd->count > 1 && step < etcd->count; step++) {
        unsigned index = (first + step) % etcd->count;
        struct member_status status = {0};
        if (ask_status(etcd, index, &status, NULL) == 0 && status.leads) {
            atomic_compare_exchange_strong(&etcd->current, &first, index);
            return;
        }
    }
}
