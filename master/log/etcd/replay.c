#include "master/log/etcd/replay.h"

#include <inttypes.h>
#include <isa-l/crc64.h>
#include <string.h>

#include "master/state/apply.h"

static uint64_t add_to_checksum(uint64_t checksum, const void *data, size_t length)
{
    return crc64_ecma_refl(checksum, data, length);
}

/* The last record has its leader's clock to the nanosecond, so no other history ends in it. */
struct log_point replay_point(struct txn *txn)
{
    struct store_header header = *store_header(txn);
    header.origin = 0;
    struct log_point point = {.position = header.position};
    struct scan scan;
    scan_start(&scan, txn, TABLE_LOG, KEY(header.position), 1);
    if (!scan_next(&scan))
        return point;
    g_autoptr(GString) packed = g_string_new(NULL);
    schema_pack(store_header_schema(), &header, packed);
    point.mark = add_to_checksum(add_to_checksum(0, packed->str, packed->len), scan.packed.data,
                                 scan.packed.length);
    return point;
}

int replay_read_point(struct store *store, struct log_point *point, struct error *error)
{
    struct txn *txn;
    int code = store_begin_read(store, &txn, error);
    if (code < 0)
        return code;
    *point = replay_point(txn);
    return store_end(txn, error);
}

bool replay_same_point(const struct log_point *a, const struct log_point *b)
{
    return a->position == b->position && a->mark == b->mark;
}

static uint64_t add_outcome(uint64_t checksum, const void *packed, size_t length,
                            const struct result *result)
{
    const uint64_t outcome[] = {GUINT64_TO_LE((uint64_t)(result->error != 0)),
                                GUINT64_TO_LE(result->number), GUINT64_TO_LE(result->other)};
    return add_to_checksum(add_to_checksum(checksum, packed, length), outcome, sizeof outcome);
}

uint64_t replay_collect(GString *records, uint64_t checksum, const struct log_record *record,
                        const struct result *result)
{
    uint32_t length;
    size_t start = records->len + sizeof length;
    g_string_set_size(records, start);
    schema_pack(log_record_schema(), record, records);
    length = GUINT32_TO_LE((uint32_t)(records->len - start));
    memcpy(records->str + start - sizeof length, &length, sizeof length);
    return add_outcome(checksum, records->str + start, records->len - start, result);
}

bool replay_first(struct txn *txn, struct bytes *rest, uint64_t *checksum)
{
    uint32_t length;
    if (rest->length < sizeof length)
        return false;
    memcpy(&length, rest->data, sizeof length);
    const struct bytes packed = {rest->data + sizeof length, GUINT32_FROM_LE(length)};
    if (packed.length > rest->length - sizeof length)
        return false;

    SCOPED_ARENA(arena);
    struct log_record record;
    struct result result;
    if (schema_unpack(log_record_schema(), packed, &arena, &record) < 0)
        return false;
    *rest =
        (struct bytes){packed.data + packed.length, rest->length - sizeof length - packed.length};
    apply_record(txn, &record, &arena, &result);
    *checksum = add_outcome(*checksum, packed.data, packed.length, &result);
    return true;
}

int replay_apply(struct txn *txn, const struct log_batch *batch, struct error *error)
{
    struct log_point point = replay_point(txn);
    if (!replay_same_point(&point, &batch->before))
        return error_set(
            error, -EXDEV,
            "this store has another history than the log in etcd, at position %" PRIu64,
            point.position);
    struct bytes rest = batch->records;
    uint64_t checksum = 0;
    while (rest.length > 0 && replay_first(txn, &rest, &checksum))
        continue;
    point = replay_point(txn);
    if (checksum != batch->checksum || !replay_same_point(&point, &batch->after))
        return error_set(error, -EBADMSG,
                         "the changes after position %" PRIu64
                         " do not come out here as they did on the leader",
                         batch->before.position);
    return 0;
}
