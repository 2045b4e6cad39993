#include "master/backup/export.h"

#include <inttypes.h>

#include "common/disk/image.h"
#include "common/env/clock.h"

enum {
    BLOCK_BYTES = 256 << 10
};

struct export
{
    struct txn *txn; /* NULL once every row has been read */
    bool with_log;
    struct scan scan;
    uint64_t rows; /* of its table, so far */
    struct image_writer *writer;
};

struct export *export_begin(struct txn *txn, bool with_log, GString *out)
{
    const struct store_header *header = store_header(txn);
    const struct image_head head = {header->format, header->cluster, header->position,
                                    header->inodes, clock_wall()};
    struct export *export = g_new(struct export, 1);
    *export = (struct export){txn, with_log, .writer = image_writer_new(&head, out)};
    scan_start(&export->scan, txn, 0, NULL, 0);
    return export;
}

/* False at the end of the table. */
static bool write_block(struct export *export, GString *out)
{
    SCOPED_ARENA(arena);
    struct scan *scan = &export->scan;
    struct image_block block = {.table = store_table_name(scan->table)};
    size_t bytes = 0;
    while (bytes < BLOCK_BYTES && scan_next(scan)) {
        *ARENA_PUSH(&arena, block.rows) = (struct image_row){
            {arena_copy(&arena, scan->key.bytes, scan->key.length), scan->key.length},
            {arena_copy(&arena, scan->packed.data, scan->packed.length), scan->packed.length}};
        bytes += scan->key.length + scan->packed.length;
    }
    export->rows += block.rows_count;
    if (block.rows_count > 0)
        image_write_rows(export->writer, &block, out);
    return bytes >= BLOCK_BYTES;
}

/* A store that fails seems to have no more rows, so only one that has not gets the image's end. */
int export_more(struct export *export, GString *out, struct error *error)
{
    if (write_block(export, out))
        return 0;
    /* A damaged key ends a scan early, and the image would look whole without the rest. */
    uint64_t expected = store_count(export->txn, export->scan.table);
    if (export->rows != expected) {
        int code = store_end(g_steal_pointer(&export->txn), error);
        return code < 0
                   ? code
                   : error_set(error, -E_DAMAGED,
                               "only %" PRIu64 " of the %" PRIu64 " rows of table %s can be read",
                               export->rows, expected, store_table_name(export->scan.table));
    }
    enum table next = export->scan.table + 1;
    if (next == TABLE_LOG && !export->with_log)
        next++;
    if (next < TABLE_COUNT) {
        export->rows = 0;
        scan_start(&export->scan, export->txn, next, NULL, 0);
        return 0;
    }
    int code = store_end(g_steal_pointer(&export->txn), error);
    if (code == 0)
        image_write_end(export->writer, out);
    return code;
}

bool export_is_done(const struct export *export)
{
    return !export->txn;
}

void export_free(struct export *export)
{
    if (!export)
        return;
    if (export->txn)
        store_end(export->txn, NULL);
    image_writer_free(export->writer);
    g_free(export);
}
