#include "master/backup/import.h"

#include <inttypes.h>
#include <string.h>

#include "common/disk/image.h"
#include "master/store/bulk.h"

struct import {
    struct txn *txn; /* NULL once it has ended */
    uint64_t cluster;
    struct image_reader *reader;
};

int import_check_format(const struct image_head *head, struct error *error)
{
    if (head->store_format == ROWS_FORMAT)
        return 0;
    return error_set(error, -EPROTONOSUPPORT, "its store has format %u; this release knows %d",
                     head->store_format, ROWS_FORMAT);
}

static int take_head(struct import *import, const struct image_head *head, struct error *error)
{
    if (head->cluster != import->cluster)
        return error_set(error, -E_WRONG_CLUSTER,
                         "it is of cluster %016" PRIx64 ", not %016" PRIx64, head->cluster,
                         import->cluster);
    return import_check_format(head, error);
}

static int take_block(void *context, const struct image_block *block, struct error *error)
{
    struct import *import = context;
    if (block->head)
        return take_head(import, block->head, error);
    enum table table = 0;
    while (table < TABLE_COUNT && strcmp(store_table_name(table), block->table) != 0)
        table++;
    if (table == TABLE_COUNT)
        return error_set(error, -EPROTONOSUPPORT,
                         "it has a table %.40s, which only a newer release knows", block->table);
    for (size_t i = 0; i < block->rows_count; i++) {
        const struct image_row *row = &block->rows[i];
        /* Such a key would hide the rows after it from every scan. */
        if (row->key.length == 0 || row->key.length >= KEY_LENGTH_MAX)
            return error_set(error, -E_DAMAGED, "its table %s has a key of %zu bytes", block->table,
                             row->key.length);
        bulk_append(import->txn, table, row->key, row->value);
    }
    return 0;
}

struct import *import_begin(struct store *store)
{
    struct import *import = g_new(struct import, 1);
    import->txn = bulk_begin_empty(store, &import->cluster);
    import->reader = image_reader_new(take_block, import);
    return import;
}

int import_feed(struct import *import, const uint8_t *data, size_t length, struct error *error)
{
    return image_read(import->reader, data, length, error);
}

int import_check(struct import *import, struct txn **txn, struct error *error)
{
    struct image_head head;
    int code = image_read_end(import->reader, &head, error);
    if (code < 0)
        return code;
    *txn = import->txn;
    const struct store_header *header = store_header(*txn);
    if (bulk_adopt_header(*txn) && header->cluster == head.cluster &&
        header->position == head.position)
        return 0;
    return import_fail(import, error);
}

int import_fail(struct import *import, struct error *error)
{
    int code = store_end(g_steal_pointer(&import->txn), error);
    return code < 0 ? code : error_set(error, -E_DAMAGED, "its rows contradict its head");
}

int import_commit(struct import *import, struct error *error)
{
    int code = bulk_commit(g_steal_pointer(&import->txn), error);
    import_abandon(import);
    return code;
}

void import_abandon(struct import *import)
{
    if (import->txn)
        store_end(import->txn, NULL);
    image_reader_free(import->reader);
    g_free(import);
}
