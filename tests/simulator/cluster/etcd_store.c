#include "tests/simulator/cluster/etcd_store.h"

#include <string.h>

#include "master/log/etcd/etcd_messages.h"
#include "tests/simulator/world/trace.h"

enum {
    OPERATIONS_MAX = 128
};

struct row {
    uint64_t revision;
    size_t length;
    uint8_t value[];
};

static GTree *rows; /* by key */
static uint64_t revision = 1;

static char *text_in(struct protobuf message, unsigned field) /* NULL if it is absent */
{
    struct bytes bytes = protobuf_get(message, field).bytes;
    return g_strndup((const char *)bytes.data, bytes.length);
}

static bool holds(struct protobuf condition)
{
    g_autofree char *key = text_in(condition, COMPARE_KEY);
    const struct row *row = g_tree_lookup(rows, key);
    uint64_t target = protobuf_get(condition, COMPARE_TARGET).number;
    REQUIRE(protobuf_get(condition, COMPARE_RESULT).number == 0 &&
                (target == TARGET_VALUE || target == TARGET_MOD),
            "unsupported", "etcd compares only values and revisions, for equality");
    if (target == TARGET_MOD)
        return (row ? row->revision : 0) == protobuf_get(condition, COMPARE_MOD_REVISION).number;
    struct bytes value = protobuf_get(condition, COMPARE_VALUE).bytes;
    return row && row->length == value.length && memcmp(row->value, value.data, value.length) == 0;
}

static GPtrArray *keys_in(struct protobuf range, uint64_t limit)
{
    g_autofree char *from = text_in(range, OP_KEY), *end = text_in(range, RANGE_END);
    GPtrArray *keys = g_ptr_array_new();
    for (GTreeNode *at = g_tree_lower_bound(rows, from); at && (!limit || keys->len < limit);
         at = g_tree_node_next(at)) {
        const char *key = g_tree_node_key(at);
        if (end ? strcmp(key, end) >= 0 : strcmp(key, from) != 0)
            break;
        g_ptr_array_add(keys, (char *)key);
    }
    return keys;
}

static void get(struct protobuf range, GString *response)
{
    g_autoptr(GPtrArray) keys = keys_in(range, protobuf_get(range, RANGE_LIMIT).number);
    size_t found = protobuf_open(response, OP_RANGE);
    for (guint i = 0; i < keys->len; i++) {
        const char *key = keys->pdata[i];
        const struct row *row = g_tree_lookup(rows, key);
        size_t pair = protobuf_open(response, RANGE_RESPONSE_KVS);
        protobuf_put_bytes(response, KV_KEY, (struct bytes){(const uint8_t *)key, strlen(key)});
        protobuf_put_number(response, KV_MOD_REVISION, row->revision);
        protobuf_put_bytes(response, KV_VALUE, (struct bytes){row->value, row->length});
        protobuf_close(response, pair);
    }
    protobuf_close(response, found);
}

static void put(struct protobuf request, uint64_t new_revision)
{
    struct bytes value = protobuf_get(request, PUT_VALUE).bytes;
    struct row *row = g_malloc(sizeof *row + value.length);
    row->revision = revision = new_revision;
    row->length = value.length;
    memcpy(row->value, value.data, value.length);
    g_tree_insert(rows, text_in(request, OP_KEY), row);
}

static void perform(struct protobuf operation, uint64_t new_revision, GString *response)
{
    struct protobuf part;
    if ((part = protobuf_get(operation, OP_RANGE)).bytes.data) {
        get(part, response);
    } else if ((part = protobuf_get(operation, OP_PUT)).bytes.data) {
        put(part, new_revision);
    } else {
        part = protobuf_get(operation, OP_DELETE_RANGE);
        REQUIRE(part.bytes.data, "unsupported", "etcd only gets, puts and deletes");
        g_autoptr(GPtrArray) keys = keys_in(part, 0);
        for (guint i = 0; i < keys->len; i++, revision = new_revision)
            g_tree_remove(rows, keys->pdata[i]);
    }
}

static int compare_keys(const void *a, const void *b, void *unused)
{
    return strcmp(a, b);
}

void etcd_store_transact(struct protobuf request, GString *response)
{
    if (!rows)
        rows = g_tree_new_full(compare_keys, NULL, g_free, g_free);
    bool succeeded = true;
    for (struct protobuf rest = request, each; protobuf_next(&rest, TXN_COMPARE, &each);)
        succeeded = succeeded && holds(each);
    if (succeeded)
        protobuf_put_number(response, TXN_RESPONSE_SUCCEEDED, true);
    uint64_t new_revision = revision + 1;
    struct protobuf each;
    for (int i = 0; protobuf_next(&request, succeeded ? TXN_SUCCESS : TXN_FAILURE, &each); i++) {
        REQUIRE(i < OPERATIONS_MAX, "etcd", "a transaction is too long");
        size_t opened = protobuf_open(response, TXN_RESPONSE_RESPONSES);
        perform(each, new_revision, response);
        protobuf_close(response, opened);
    }
}

uint64_t etcd_store_revision(void)
{
    return revision;
}

void etcd_store_wipe(void)
{
    g_tree_remove_all(rows);
    revision = 1;
}
