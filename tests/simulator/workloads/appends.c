/* Many writers append records to one log. Each must land once, whole, and in its writer's order,
 * and all readers must see the same order. In `logs`, each mount has short logs of its own, which
 * the others seldom read. So a write-behind mount holds them, and queues the appends. */
#include <string.h>

#include "tests/simulator/workloads/workload.h"

enum {
    READ_SIZE = 256 << 10,
    VERIFIED_MAX = 12, /* of the mounts' own logs, which each reads in the end, but the observer */
    LOG_MAX = 3 << 20, /* so that reading all of it stays quick */
};

struct record {
    struct change *change;
    struct record *previous; /* through the same descriptor */
    size_t size;
    uint64_t place;   /* where it has been seen; NEVER until then */
    uint64_t seen_by; /* the latest check that found it */
};

struct log {
    char path[48];
    GTree *records;     /* by value */
    GHashTable *latest; /* by when its descriptor was opened */
    size_t appended;
};

static struct log *shared_log;
static GPtrArray *own_logs;
static struct log *newest[NODES_MAX];
static GHashTable *log_of; /* the file of each worker */

static int compare(const void *a, const void *b)
{
    return (a > b) - (a < b);
}

static struct log *log_new(const char *path)
{
    struct log *log = g_new0(struct log, 1);
    g_strlcpy(log->path, path, sizeof log->path);
    log->records = g_tree_new(compare);
    log->latest = g_hash_table_new(NULL, NULL);
    return log;
}

static void prepare(struct mount *observer)
{
    shared_log = log_new("log");
    struct file *file;
    MUST(fs_open(observer, shared_log->path, O_RDWR | O_CREAT, &file));
    MUST(fs_close(file));
}

static void append(struct worker *worker, struct log *log)
{
    int flags = O_RDWR | O_APPEND | (dice_chance(0.2) ? O_SYNC : 0);
    if (!worker->file && fs_open(worker->mount, log->path, flags, &worker->file) < 0)
        return;
    uint64_t value = pattern_new_value();
    void *descriptor = GSIZE_TO_POINTER(worker->file->opened);
    struct record *record = g_new(struct record, 1);
    *record = (struct record){
        change_begin(worker->mount->witness, value), g_hash_table_lookup(log->latest, descriptor),
        dice_spread(PATTERN_MIN, log->appended < LOG_MAX ? 20000 : 100), NEVER};
    g_tree_insert(log->records, GSIZE_TO_POINTER(value), record);
    g_hash_table_insert(log->latest, descriptor, record);
    g_autofree char *bytes = g_malloc(record->size);
    pattern_fill(bytes, record->size, value, 0);
    log->appended += record->size;
    worker_wrote(worker, record->change, fs_write(worker->file, 0, bytes, record->size));
    worker_maybe_sync(worker);
}

/* A mount's own log may have been lost with its queue, and is then as good as empty. */
static int read_all(struct mount *mount, const struct log *log, GString *bytes)
{
    struct file *file;
    int code = fs_open(mount, log->path, O_RDONLY, &file);
    REQUIRE(code != -ENOENT || log != shared_log, "lost", "%s has gone", log->path);
    if (code == -ENOENT)
        return 0;
    g_autoptr(GString) piece = g_string_new(NULL);
    while (code == 0 && (code = fs_read(file, bytes->len, READ_SIZE, piece)) == 0) {
        g_string_append_len(bytes, piece->str, (gssize)piece->len);
        if (piece->len < READ_SIZE)
            break;
    }
    if (file)
        fs_close(file);
    return code;
}

static size_t check_record(const struct log *log, const GString *bytes, size_t at, uint64_t check)
{
    uint64_t value = bytes->len - at >= PATTERN_MIN ? pattern_value(bytes->str + at) : 0;
    struct record *record = g_tree_lookup(log->records, GSIZE_TO_POINTER(value));
    REQUIRE(record && record->size <= bytes->len - at &&
                pattern_matches(bytes->str + at, record->size, value, 0),
            "wrong-bytes", "%s has no whole record at %zu of %zu", log->path, at, bytes->len);
    REQUIRE(record->seen_by != check, "twice", "record %" PRIu64 " is in %s twice", value,
            log->path);
    REQUIRE(!record->previous || record->previous->seen_by == check, "order",
            "record %" PRIu64 " is at %zu of %s, without %" PRIu64 " before it", value, at,
            log->path, record->previous->change->value);
    REQUIRE(record->place == NEVER || record->place == at, "order",
            "record %" PRIu64 " of %s has moved from %" PRIu64 " to %zu", value, log->path,
            record->place, at);
    record->place = at;
    record->seen_by = check;
    return record->size;
}

static int check_log(struct mount *mount, const struct log *log)
{
    g_autoptr(GString) bytes = g_string_new(NULL);
    uint64_t began = now();
    int code = read_all(mount, log, bytes);
    if (code)
        return code;
    for (size_t at = 0; at < bytes->len;)
        at += check_record(log, bytes, at, began);
    for (GTreeNode *at = g_tree_node_first(log->records); at; at = g_tree_node_next(at)) {
        const struct record *record = g_tree_node_value(at);
        if (record->seen_by != began) {
            const struct history own = {&(GSList){record->change}};
            history_check(&own, &(struct sighting){mount->witness, began, now(), log->path});
        }
    }
    return 0;
}

static void step(struct worker *worker)
{
    if (dice_chance(0.04))
        check_log(worker->mount, shared_log);
    else
        append(worker, shared_log);
}

static void verify(struct mount *mount)
{
    MUST(check_log(mount, shared_log));
}

const struct workload workload_appends = {prepare, step, .workers = 2, .verify = verify};

static void prepare_own(struct mount *observer)
{
    own_logs = g_ptr_array_new();
    log_of = g_hash_table_new(NULL, NULL);
    MUST(fs_mkdir(observer, "own-logs"));
}

static struct log *start_log(struct mount *mount)
{
    g_autofree char *folder = g_strdup_printf("own-logs/%" PRIu64, pattern_new_value());
    g_autofree char *path = g_strconcat(folder, "/log", NULL);
    struct file *file;
    if (fs_mkdir(mount, folder) < 0 || fs_open(mount, path, O_RDWR | O_CREAT, &file) < 0)
        return NULL;
    fs_close(file);
    struct log *log = log_new(path);
    g_ptr_array_add(own_logs, log);
    return log;
}

static void step_own(struct worker *worker)
{
    struct log **own = &newest[node_current()->index];
    if (!*own || dice_chance(0.05)) {
        *own = start_log(worker->mount);
    } else if (dice_chance(0.1)) {
        check_log(worker->mount,
                  dice_chance(0.7)
                      ? *own
                      : own_logs->pdata[own_logs->len - dice_spread(1, own_logs->len)]);
    } else {
        if (!worker->file)
            g_hash_table_insert(log_of, worker, *own);
        append(worker, g_hash_table_lookup(log_of, worker));
        if (dice_chance(0.6))
            worker_close(worker);
    }
}

static void verify_own(struct mount *mount)
{
    bool all = mount->witness->node->role == NODE_OBSERVER;
    for (guint i = all ? 0 : own_logs->len - MIN(own_logs->len, VERIFIED_MAX); i < own_logs->len;
         i++)
        MUST(check_log(mount, own_logs->pdata[i]));
}

const struct workload workload_logs = {prepare_own, step_own, .workers = 2, .verify = verify_own};
