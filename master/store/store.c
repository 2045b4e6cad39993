/* Opening and closing the store. transaction.c has the layout. */
#include <inttypes.h>
#include <sys/stat.h>

#include "common/env/folder_flush.h"
#include "master/store/ancestors.h"
#include "master/store/conversion.h"
#include "master/store/health_private.h"
#include "master/store/inodes.h"
#include "master/store/merged.h"
#include "master/store/transaction.h"
#include "master/store/tree/walk.h"
#include "master/store/unsettled.h"
#include "master/store/upkeep.h"

enum {
    UNTENDED_CACHE = 16 << 20
};

static off_t size_of(const char *folder, const char *name) /* -1 if there is no such file */
{
    struct stat status;
    g_autofree char *path = g_build_filename(folder, name, NULL);
    return stat(path, &status) == 0 ? status.st_size : errno == ENOENT ? -1 : 1;
}

/* A new store gets data.mdb first, so a `redo` of this format shows that there was one. */
static int open_files(struct store *store, uint64_t cluster, uint64_t cache_bytes,
                      struct error *error)
{
    const char *folder = store->folder;
    g_autofree char *path = g_build_filename(folder, PAGER_FILE, NULL);
    if (size_of(folder, PAGER_FILE) <= 0 && size_of(folder, REDO_FILE) == REDO_BYTES)
        return error_set(error, -E_DAMAGED, PAGER_FILE " is missing or empty");
    int code = conversion_prepare(folder, cluster, error);
    if (code == 0 && size_of(folder, PAGER_FILE) <= 0)
        code = pager_create(path, cluster, 0, error);
    if (code == 0)
        code = pager_open(path, cluster, TREE_COUNT, cache_bytes, &store->pager, error);
    if (code != 0)
        return code;
    whereabouts_note(&store->whereabouts, folder, PAGER_FILE, store->pager->fd);
    walk_recount(store->pager);
    store->version = store->pager->latest;
    store->version->readers++;
    if (store->version->generation == 0)
        code = redo_create(folder, error);
    if (code == 0)
        code = folder_flush(folder, error);
    return code < 0 ? code : conversion_resume(store, error);
}

static int replay(struct store *store, uint64_t cluster, struct error *error)
{
    struct txn *txn = transaction_begin_writer(store);
    int code = redo_open(store->folder, cluster, store->version->generation,
                         transaction_take_record, txn, &store->redo, error);
    transaction_end_writer(txn, code == 0);
    return code;
}

static int add_root(struct store *store, uint64_t cluster, struct error *error)
{
    struct txn *txn = transaction_begin_writer(store);
    merged_fold(txn);
    store_begin_operation(txn, (struct timespec){0});
    /* Its times are zero, so that all new stores of a cluster are equal. */
    const struct inode_row root = {
        .attr = {
            .ino = ROOT_INO, .version = 1, .mode = S_IFDIR | 0755, .nlink = 2, .parent = ROOT_INO}};
    txn->header = (struct store_header){.format = ROWS_FORMAT,
                                        .cluster = cluster,
                                        .log_first = 1,
                                        .next_ino = ROOT_INO + 1,
                                        .next_chunk = 1,
                                        .inodes = 1};
    inodes_poke(txn, &root);
    return store_commit(txn, error);
}

static int check_header(struct store *store, uint64_t cluster, struct error *error)
{
    struct txn *txn;
    int code = store_begin_read(store, &txn, error);
    if (code < 0)
        return health_check_intact(store, NULL) < 0 ? -E_DAMAGED : code;
    const struct store_header header = txn->header;
    store_end(txn, NULL);
    if (header.format != ROWS_FORMAT)
        return error_set(error, -EPROTONOSUPPORT,
                         "the store's rows have format %u; this release knows %d", header.format,
                         ROWS_FORMAT);
    if (header.cluster != cluster)
        return error_set(error, -E_WRONG_CLUSTER,
                         "the store belongs to cluster %016" PRIx64 ", not %016" PRIx64,
                         header.cluster, cluster);
    return 0;
}

const char *store_folder(const struct store *store)
{
    return store->folder;
}

static struct store *store_new(const char *path)
{
    struct store *store = g_new0(struct store, 1);
    store->folder = g_strdup(path);
    store->health = health_new();
    store->shortcuts = ancestors_new_shortcuts();
    store->writer = (struct txn){
        .store = store,
        .writes = true,
        .undo = g_string_new(NULL),
        .packed = g_string_new(NULL),
        .effects = {.touches = g_array_new(false, false, sizeof(struct touch)),
                    .chunks = g_array_new(false, false, sizeof(uint64_t)),
                    .revisions = g_array_new(false, false, sizeof(struct revision)),
                    .postings = g_array_new(false, false, sizeof(struct posting)),
                    .charges = g_array_new(false, false, sizeof(struct charge)),
                    .spent = g_array_new(false, false, sizeof(struct credit)),
                    .extents = g_array_new(false, false, sizeof(struct extent_change)),
                    .conflicts = g_array_new(false, false, sizeof(struct credit_conflict))},
    };
    pthread_mutex_init(&store->write_lock, NULL);
    pthread_mutex_init(&store->publish_lock, NULL);
    store->published = recent_new();
    return store;
}

static void store_free(struct store *store)
{
    redo_close(store->redo);
    recent_release(&store->published);
    format1_release(store->format1);
    pager_close(store->pager);
    health_free(store->health);
    ancestors_free_shortcuts(store->shortcuts);
    whereabouts_clear(&store->whereabouts);
    pthread_mutex_destroy(&store->write_lock);
    pthread_mutex_destroy(&store->publish_lock);
    g_string_free(store->writer.undo, true);
    g_string_free(store->writer.packed, true);
    g_array_free(store->writer.effects.touches, true);
    g_array_free(store->writer.effects.chunks, true);
    history_memos_clear(&store->writer);
    g_array_free(store->writer.effects.revisions, true);
    g_array_free(store->writer.effects.postings, true);
    g_array_free(store->writer.effects.charges, true);
    g_array_free(store->writer.effects.spent, true);
    g_array_free(store->writer.effects.extents, true);
    g_array_free(store->writer.effects.conflicts, true);
    g_free(store->folder);
    g_free(store);
}

/* An existing store needs no room for this, so a master on a full disk still starts. */
int store_open_tended(const char *path, uint64_t cluster, const struct store_settings *settings,
                      struct store **store, struct error *error)
{
    struct store *new = store_new(path);
    new->alone = settings && settings->alone;
    int code = open_files(new, cluster, settings ? settings->cache_bytes : UNTENDED_CACHE, error);
    if (code == 0)
        code = replay(new, cluster, error);
    if (code == 0 && new->version->generation == 0)
        code = add_root(new, cluster, error);
    if (code == 0)
        code = check_header(new, cluster, error);
    if (code < 0) {
        store_free(new);
        return error_wrap(error, code, "%s", path);
    }
    if (!new->format1)
        conversion_clean_up(path);
    if (settings)
        new->upkeep = upkeep_start(new, settings);
    *store = new;
    return 0;
}

int store_open(const char *path, uint64_t cluster, struct store **store, struct error *error)
{
    return store_open_tended(path, cluster, NULL, store, error);
}

void store_close(struct store *store)
{
    if (!store)
        return;
    upkeep_stop(store->upkeep);
    /* Nothing depends on this, but it leaves a stopped master's data.mdb complete. */
    struct txn *txn;
    if (store->published.changed[TABLE_HEADER] && !unsettled_exists(store) &&
        store_begin_write(store, &txn, NULL) == 0) {
        merged_fold(txn);
        store_commit(txn, NULL);
    }
    store_free(store);
}
