/* The store on disk, and its transactions.
 *
 * The data folder holds LMDB's data.mdb and lock.mdb. Each table of tables.def is a named database,
 * and each value is a packed row of rows.def.
 *
 * 1. TABLE_HEADER's first row has the format and the cluster's id. It is written in the same
 *    transaction that creates the tables, so a store is either empty or whole.
 * 2. Rows, the results of requests, the log and the header's position change in one transaction.
 * 3. LMDB never overwrites a page that the last commit uses, flushes the new pages, and only then
 *    writes and flushes the page that points to them. So a crash leaves the last commit or the
 * next.
 * 4. If that last write fails, nobody knows which of the two is on disk. The process then exits
 *    without a reply, and the next start reads the answer. Any other failure changes nothing. */
#include <fcntl.h>
#include <inttypes.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "common/log.h"
#include "master/store/inodes.h"
#include "master/store/private.h"
#include "master/store/usage.h"

/* Only address space: the file grows as it is written. */
#define MAP_SIZE_MOST (UINT64_C(1) << 40)
#define MAP_SIZE_LEAST (UINT64_C(1) << 28)

enum {
    READERS_MAX = 4096,
    READER_SIZE = 64,
    CLAIM_STEP = 4 << 20
};

static int lmdb_error(struct error *error, int status, const char *doing)
{
    bool full = status == ENOSPC || status == EDQUOT || status == EFBIG || status == MDB_MAP_FULL;
    int code = full ? -ENOSPC : -EIO;
    return error_set(error, status == MDB_READERS_FULL ? -E_BUSY : code,
                     "the master cannot %s its store: %s", doing, mdb_strerror(status));
}

static int data_file(const struct store *store)
{
    int fd = -1;
    mdb_env_get_fd(store->env, &fd);
    return fd;
}

static uint64_t disk_room(const struct store *store)
{
    struct statvfs disk;
    return fstatvfs(data_file(store), &disk) == 0 ? (uint64_t)disk.f_bavail * disk.f_frsize : 0;
}

static int read_header(struct txn *txn, struct error *error)
{
    if (store_get(txn, TABLE_HEADER, KEY(0), NULL, &txn->header))
        return 0;
    store_damaged(txn, "it has no header at key", 0);
    return store_end(txn, error);
}

int store_begin_read(struct store *store, struct txn **txn, struct error *error)
{
    MDB_txn *lmdb;
    int status = mdb_txn_begin(store->env, NULL, MDB_RDONLY, &lmdb);
    if (status != 0)
        return lmdb_error(error, status, "read");
    *txn = g_new0(struct txn, 1);
    (*txn)->store = store;
    (*txn)->lmdb = lmdb;
    return read_header(*txn, error);
}

static int begin_writer(struct store *store, struct error *error)
{
    struct txn *txn = &store->writer;
    MDB_txn *lmdb;
    int status = mdb_txn_begin(store->env, NULL, 0, &lmdb);
    if (status != 0)
        return lmdb_error(error, status, "write");
    txn->lmdb = lmdb;
    txn->failure = 0;
    txn->damage.message[0] = '\0';
    memset(txn->cursors, 0, sizeof txn->cursors);
    return 0;
}

int store_begin_write(struct store *store, struct txn **txn, struct error *error)
{
    *txn = &store->writer;
    int code = begin_writer(store, error);
    if (code == 0)
        code = read_header(*txn, error);
    if (code < 0)
        return code;
    (*txn)->stored_header = (*txn)->header;
    store_begin_operation(*txn, (struct timespec){0});
    return 0;
}

int store_end(struct txn *txn, struct error *error)
{
    int code = txn->failure != 0 ? lmdb_error(error, txn->failure, txn->writes ? "write" : "read")
                                 : store_take_damage(txn, error);
    MDB_txn *lmdb = txn->lmdb;
    if (!txn->writes) {
        for (size_t table = 0; table < TABLE_COUNT; table++)
            if (txn->cursors[table])
                mdb_cursor_close(txn->cursors[table]);
        g_free(txn);
    }
    mdb_txn_abort(lmdb);
    return code;
}

static void exit_if_in_doubt(struct store *store, int cause)
{
    MDB_txn *probe;
    int status = mdb_txn_begin(store->env, NULL, MDB_RDONLY, &probe);
    if (status == 0)
        mdb_txn_abort(probe);
    if (status == MDB_PANIC) {
        log_error("cannot tell whether the last commit reached the disk (%s); exiting, so that the "
                  "next start finds out",
                  mdb_strerror(cause));
        _exit(1);
    }
}

int store_commit(struct txn *txn, struct error *error)
{
    struct store *store = txn->store;
    if (txn->header.position != txn->stored_header.position)
        store_put(txn, TABLE_HEADER, KEY(0), &txn->header);
    if (txn->failure != 0 || txn->damage.message[0] != '\0')
        return store_end(txn, error);
    int status = mdb_txn_commit(txn->lmdb);
    if (status == 0)
        return 0;
    exit_if_in_doubt(store, status);
    /* LMDB reports a short write as EIO. */
    if (status == EIO && disk_room(store) < CLAIM_STEP)
        status = ENOSPC;
    return lmdb_error(error, status, "write");
}

struct store_header *store_header(struct txn *txn)
{
    return &txn->header;
}

static uint64_t bytes_in_tables(struct txn *txn)
{
    uint64_t bytes = 0;
    for (size_t table = 0; table < TABLE_COUNT; table++) {
        MDB_stat stat;
        if (mdb_stat(txn->lmdb, txn->store->tables[table], &stat) == 0)
            bytes += (stat.ms_branch_pages + stat.ms_leaf_pages + stat.ms_overflow_pages) *
                     stat.ms_psize;
    }
    return bytes;
}

bool store_keep_reserve(struct txn *txn, uint64_t reserve)
{
    struct store *store = txn->store;
    MDB_envinfo info;
    MDB_stat stat;
    if (mdb_env_info(store->env, &info) != 0 || mdb_env_stat(store->env, &stat) != 0)
        return false;
    uint64_t end = (info.me_last_pgno + 1) * stat.ms_psize;
    store->claimed = MAX(store->claimed, end);
    if (end + reserve <= store->claimed)
        return true;

    /* The first try asks for no more than is needed, which an earlier run may have claimed. */
    uint64_t elsewhere = 0;
    for (uint64_t wanted = end + reserve; wanted <= end + reserve + CLAIM_STEP;
         wanted += CLAIM_STEP) {
        if (fallocate(data_file(store), FALLOC_FL_KEEP_SIZE, (off_t)store->claimed,
                      (off_t)(wanted - store->claimed)) != 0) {
            elsewhere = errno == EOPNOTSUPP ? disk_room(store) : 0;
            break;
        }
        store->claimed = wanted;
    }
    /* Pages that deletions have freed are room too. */
    return store->claimed + elsewhere >= bytes_in_tables(txn) + reserve;
}

/* LMDB maps its table of readers, where first touching a hole on a full disk would be SIGBUS. This
 * comes first because closing the file later would drop LMDB's lock. A failure shows when LMDB
 * opens the file. */
static void claim_reader_table(const char *path)
{
    g_autofree char *name = g_build_filename(path, "lock.mdb", NULL);
    int fd = open(name, O_RDWR | O_CREAT | O_CLOEXEC, 0600);
    if (fd < 0)
        return;
    posix_fallocate(fd, 0, (off_t)(READERS_MAX + 4) * READER_SIZE);
    close(fd);
}

static int open_environment(struct store *store, const char *path, struct error *error)
{
    claim_reader_table(path);
    int status = ENOMEM;
    for (uint64_t size = MAP_SIZE_MOST; status == ENOMEM && size >= MAP_SIZE_LEAST; size /= 2) {
        status = mdb_env_create(&store->env);
        if (status != 0)
            break;
        mdb_env_set_maxdbs(store->env, TABLE_COUNT);
        mdb_env_set_maxreaders(store->env, READERS_MAX);
        mdb_env_set_mapsize(store->env, (size_t)MIN(size, SIZE_MAX / 4 + 1));
        status = mdb_env_open(store->env, path, MDB_NOTLS | MDB_NORDAHEAD, 0600);
        if (status != 0) {
            mdb_env_close(store->env);
            store->env = NULL;
        }
    }
    return status == 0 ? 0 : lmdb_error(error, status, "open");
}

static void add_root(struct txn *txn, uint64_t cluster)
{
    /* Its times are zero, so that all new stores of a cluster are equal. */
    const struct inode_row root = {
        .attr = {
            .ino = ROOT_INO, .version = 1, .mode = S_IFDIR | 0755, .nlink = 2, .parent = ROOT_INO}};
    txn->header = (struct store_header){.format = STORE_FORMAT,
                                        .cluster = cluster,
                                        .log_first = 1,
                                        .next_ino = ROOT_INO + 1,
                                        .next_chunk = 1,
                                        .inodes = 1};
    inodes_poke(txn, &root);
    store_put(txn, TABLE_HEADER, KEY(0), &txn->header);
}

static int open_tables(struct store *store, uint64_t cluster, struct error *error)
{
    struct txn *txn = &store->writer;
    int code = begin_writer(store, error);
    if (code < 0)
        return code;
    for (enum table table = 0; table < TABLE_COUNT && txn->failure == 0; table++)
        txn->failure =
            mdb_dbi_open(txn->lmdb, store_table_name(table), MDB_CREATE, &store->tables[table]);

    if (store_count(txn, TABLE_HEADER) == 0 && store_count(txn, TABLE_INODES) == 0)
        add_root(txn, cluster);
    code = read_header(txn, error);
    if (code < 0)
        return code;
    if (txn->header.format != STORE_FORMAT)
        code = error_set(error, -EPROTONOSUPPORT, "the store has format %u; this release knows %d",
                         txn->header.format, STORE_FORMAT);
    else if (txn->header.cluster != cluster)
        code = error_set(error, -E_WRONG_CLUSTER,
                         "the store belongs to cluster %016" PRIx64 ", not %016" PRIx64,
                         txn->header.cluster, cluster);
    if (code < 0) {
        store_end(txn, NULL);
        return code;
    }
    txn->stored_header = txn->header;
    return store_commit(txn, error);
}

/* LMDB flushes its files, but not their names. */
static int flush_folder(const char *path, struct error *error)
{
    int fd = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    int code = fd < 0 || fsync(fd) != 0 ? error_from_errno(error, "cannot flush the folder") : 0;
    if (fd >= 0)
        close(fd);
    return code;
}

int store_open(const char *path, uint64_t cluster, struct store **store, struct error *error)
{
    struct store *new = g_new0(struct store, 1);
    new->writer = (struct txn){
        .store = new,
        .writes = true,
        .undo = g_string_new(NULL),
        .packed = g_string_new(NULL),
        .effects = {.touches = g_array_new(false, false, sizeof(struct touch)),
                    .chunks = g_array_new(false, false, sizeof(uint64_t)),
                    .charges = g_array_new(false, false, sizeof(struct charge))},
    };
    int code = open_environment(new, path, error);
    if (code == 0)
        code = open_tables(new, cluster, error);
    if (code == 0)
        code = flush_folder(path, error);
    if (code < 0) {
        store_close(new);
        return error_wrap(error, code, "%s", path);
    }
    *store = new;
    return 0;
}

void store_close(struct store *store)
{
    if (!store)
        return;
    if (store->env)
        mdb_env_close(store->env);
    g_string_free(store->writer.undo, true);
    g_string_free(store->writer.packed, true);
    g_array_free(store->writer.effects.touches, true);
    g_array_free(store->writer.effects.chunks, true);
    g_array_free(store->writer.effects.charges, true);
    g_free(store);
}
