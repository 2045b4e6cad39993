/* Adds the rows of many sealed chunks to the store of a master that is stopped, past its log. No
 * file refers to them. It prints the first of their ids, which follow each other, in hexadecimal.
 */
#include <inttypes.h>
#include <stdio.h>

#include "common/base/options.h"
#include "common/env/clock.h"
#include "common/wire/geometry.h"
#include "master/store/bulk.h"
#include "master/store/folder.h"

enum {
    ROWS_A_COMMIT = 1000000,
    CHUNK_BYTES = 1 << 20,
};

/* Above any id of format 1 and below those of format 2, so that the store's header need not change:
 * etcd has a checksum of that. */
#define FIRST_ID (CHUNK_ID_MARKED / 2)

struct settings {
    const char *data;
    uint64_t chunks;
};

static const struct option_spec options[] = {
    {"data", OPTION_TEXT, offsetof(struct settings, data), NULL, .help = "the master's data folder",
     .required = true},
    {"chunks", OPTION_NUMBER, offsetof(struct settings, chunks), "10000000", .help = "to add",
     .min = 2, .max = 1000000000},
};

static struct bytes pack_row(struct arena *arena)
{
    static const uint8_t sha256[32] = {1};
    uint64_t chain[] = {random_id(), random_id(), random_id()};
    const struct timespec now = clock_wall();
    const struct chunk_row row = {.sealed = true,
                                  .length = CHUNK_BYTES,
                                  .live = CHUNK_BYTES,
                                  .writer = random_id(),
                                  .chain = chain,
                                  .chain_count = G_N_ELEMENTS(chain),
                                  .capacity = CHUNK_BYTES,
                                  .created = now,
                                  .written = now,
                                  .changed = now,
                                  .sha256 = {sha256, sizeof sha256}};
    g_autoptr(GString) packed = g_string_new(NULL);
    schema_pack(chunk_row_schema(), &row, packed);
    return (struct bytes){arena_copy(arena, packed->str, packed->len), packed->len};
}

static int add_chunks(struct store *store, uint64_t count, struct error *error)
{
    SCOPED_ARENA(arena);
    const struct bytes row = pack_row(&arena);
    int code = 0;
    for (uint64_t done = 0; code == 0 && done < count;) {
        struct txn *txn;
        if ((code = store_begin_write(store, &txn, error)) < 0)
            return code;
        for (uint64_t end = MIN(count, done + ROWS_A_COMMIT); done < end; done++) {
            const struct key *key = KEY(FIRST_ID + done);
            bulk_append(txn, TABLE_CHUNKS, (struct bytes){key->bytes, key->length}, row);
        }
        code = store_commit(txn, error);
    }
    printf("%" PRIx64 "\n", FIRST_ID);
    return code;
}

int main(int argc, char **argv)
{
    const struct option_table table = {.program = "add_chunks",
                                       .usage = "--data DIR [OPTION]...",
                                       .summary = "Makes a master's store large.",
                                       .options = options,
                                       .option_count = G_N_ELEMENTS(options)};
    SCOPED_ARENA(arena);
    struct settings settings = {0};
    struct error error;
    int code = options_parse(&table, argc, argv, &arena, &settings, NULL, &error);
    if (code == 0) {
        struct master_folder folder;
        code = master_folder_open(settings.data, NULL, &folder, &error);
        if (code == 0)
            code = folder.store ? add_chunks(folder.store, settings.chunks, &error)
                                : error_set(&error, -ENOENT, "%s holds no store", settings.data);
        master_folder_close(&folder);
    }
    if (code < 0)
        fprintf(stderr, "%s: %s\n", table.program, error.message);
    return code < 0;
}
