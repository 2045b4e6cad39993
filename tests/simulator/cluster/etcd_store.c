/* Keys and values are in base64, 64-bit numbers in replies are strings, and false is left out. */
#include "tests/simulator/cluster/etcd_store.h"

#include <glib.h>
#include <inttypes.h>
#include <string.h>

#include "tests/simulator/world/trace.h"

enum {
    OPERATIONS_MAX = 128
};

struct row {
    json_t *key, *value;
    uint64_t revision;
};

static GTree *rows; /* by the decoded key */
static uint64_t revision = 1;

static void row_free(void *context)
{
    struct row *row = context;
    json_decref(row->key);
    json_decref(row->value);
    g_free(row);
}

static char *decode(const json_t *object, const char *name) /* NULL if it is absent */
{
    char *text = g_strdup(json_string_value(json_object_get(object, name)));
    gsize length;
    if (text)
        g_base64_decode_inplace(text, &length)[length] = '\0';
    return text;
}

static json_t *number(uint64_t value)
{
    return json_sprintf("%" PRIu64, value);
}

static bool holds(const json_t *condition)
{
    g_autofree char *key = decode(condition, "key");
    const struct row *row = g_tree_lookup(rows, key);
    const char *target = json_string_value(json_object_get(condition, "target"));
    REQUIRE(!json_object_get(condition, "result"), "unsupported",
            "etcd compares only for equality");
    if (strcmp(target, "VALUE") == 0)
        return row && json_equal(row->value, json_object_get(condition, "value"));
    REQUIRE(strcmp(target, "MOD") == 0, "unsupported", "etcd does not compare %s", target);
    return (row ? row->revision : 0) ==
           (uint64_t)json_integer_value(json_object_get(condition, "mod_revision"));
}

static GPtrArray *keys_in(const json_t *range)
{
    g_autofree char *from = decode(range, "key"), *end = decode(range, "range_end");
    json_int_t limit = json_integer_value(json_object_get(range, "limit"));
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

static json_t *get(const json_t *range)
{
    g_autoptr(GPtrArray) keys = keys_in(range);
    json_t *found = json_array();
    for (guint i = 0; i < keys->len; i++) {
        const struct row *row = g_tree_lookup(rows, keys->pdata[i]);
        json_array_append_new(found, json_pack("{sO sO so}", "key", row->key, "value", row->value,
                                               "mod_revision", number(row->revision)));
    }
    return json_pack("{s{so}}", "response_range", "kvs", found);
}

static json_t *perform(const json_t *operation, uint64_t new_revision)
{
    const json_t *part = json_object_get(operation, "request_range");
    if (part)
        return get(part);
    if ((part = json_object_get(operation, "request_put"))) {
        const struct row row = {json_incref(json_object_get(part, "key")),
                                json_incref(json_object_get(part, "value")), new_revision};
        g_tree_insert(rows, decode(part, "key"), g_memdup2(&row, sizeof row));
        revision = new_revision;
    } else {
        part = json_object_get(operation, "request_delete_range");
        REQUIRE(part, "unsupported", "etcd only gets, puts and deletes");
        g_autoptr(GPtrArray) keys = keys_in(part);
        for (guint i = 0; i < keys->len; i++, revision = new_revision)
            g_tree_remove(rows, keys->pdata[i]);
    }
    return json_object();
}

static void transact(const json_t *request, json_t *reply)
{
    const json_t *conditions = json_object_get(request, "compare");
    bool succeeded = true;
    for (size_t i = 0; i < json_array_size(conditions); i++)
        succeeded = succeeded && holds(json_array_get(conditions, i));
    const json_t *operations = json_object_get(request, succeeded ? "success" : "failure");
    REQUIRE(json_array_size(operations) <= OPERATIONS_MAX, "etcd", "a transaction is too long");
    json_t *responses = json_array();
    uint64_t new_revision = revision + 1;
    for (size_t i = 0; i < json_array_size(operations); i++)
        json_array_append_new(responses, perform(json_array_get(operations, i), new_revision));
    json_object_set_new(reply, "responses", responses);
    if (succeeded)
        json_object_set_new(reply, "succeeded", json_true());
}

static int compare_keys(const void *a, const void *b, void *unused)
{
    return strcmp(a, b);
}

json_t *etcd_store_answer(const char *path, const json_t *request)
{
    if (!rows)
        rows = g_tree_new_full(compare_keys, NULL, g_free, row_free);
    json_t *reply = json_object();
    if (strcmp(path, "/v3/kv/txn") == 0)
        transact(request, reply);
    else
        REQUIRE(!strcmp(path, "/v3/kv/compaction") || !strcmp(path, "/v3/maintenance/status"),
                "unsupported", "etcd has no %s", path);
    json_object_set_new(reply, "header", json_pack("{so}", "revision", number(revision)));
    return reply;
}
