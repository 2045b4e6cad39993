/* Many writers append records to one log. Each must land once, whole, and in its writer's order,
 * and all readers must see the same order. */
#include <string.h>

#include "tests/simulator/workloads/workload.h"

#define PATH "log"

enum {
    READ_SIZE = 256 << 10,
    LOG_MAX = 3 << 20, /* so that reading all of it stays quick */
};

struct record {
    struct change *change;
    struct record *previous; /* through the same descriptor */
    size_t size;
    uint64_t place;   /* where it has been seen; NEVER until then */
    uint64_t seen_by; /* the latest check that found it */
};

static GTree *records;     /* by value */
static GHashTable *latest; /* by when its descriptor was opened */
static size_t appended;

static int compare(const void *a, const void *b)
{
    return (a > b) - (a < b);
}

static void prepare(struct mount *observer)
{
    records = g_tree_new(compare);
    latest = g_hash_table_new(NULL, NULL);
    struct file *file;
    MUST(fs_open(observer, PATH, O_RDWR | O_CREAT, &file));
    MUST(fs_close(file));
}

static void append(struct worker *worker)
{
    int flags = O_RDWR | O_APPEND | (dice_chance(0.2) ? O_SYNC : 0);
    if (!worker->file && fs_open(worker->mount, PATH, flags, &worker->file) < 0)
        return;
    uint64_t value = pattern_new_value();
    void *descriptor = GSIZE_TO_POINTER(worker->file->opened);
    struct record *record = g_new(struct record, 1);
    *record = (struct record){change_begin(worker->mount->witness, value),
                              g_hash_table_lookup(latest, descriptor),
                              dice_spread(PATTERN_MIN, appended < LOG_MAX ? 20000 : 100), NEVER};
    g_tree_insert(records, GSIZE_TO_POINTER(value), record);
    g_hash_table_insert(latest, descriptor, record);
    g_autofree char *bytes = g_malloc(record->size);
    pattern_fill(bytes, record->size, value, 0);
    appended += record->size;
    worker_wrote(worker, record->change, fs_write(worker->file, 0, bytes, record->size));
    worker_maybe_sync(worker);
}

static int read_all(struct mount *mount, GString *log)
{
    struct file *file;
    int code = fs_open(mount, PATH, O_RDONLY, &file);
    REQUIRE(code != -ENOENT, "lost", PATH " has gone");
    g_autoptr(GString) piece = g_string_new(NULL);
    while (code == 0 && (code = fs_read(file, log->len, READ_SIZE, piece)) == 0) {
        g_string_append_len(log, piece->str, (gssize)piece->len);
        if (piece->len < READ_SIZE)
            break;
    }
    if (file)
        fs_close(file);
    return code;
}

static size_t check_record(const GString *log, size_t at, uint64_t check)
{
    uint64_t value = log->len - at >= PATTERN_MIN ? pattern_value(log->str + at) : 0;
    struct record *record = g_tree_lookup(records, GSIZE_TO_POINTER(value));
    REQUIRE(record && record->size <= log->len - at &&
                pattern_matches(log->str + at, record->size, value, 0),
            "wrong-bytes", PATH " has no whole record at %zu of %zu", at, log->len);
    REQUIRE(record->seen_by != check, "twice", "record %" PRIu64 " is in " PATH " twice", value);
    REQUIRE(!record->previous || record->previous->seen_by == check, "order",
            "record %" PRIu64 " is at %zu of " PATH ", without %" PRIu64 " before it", value, at,
            record->previous->change->value);
    REQUIRE(record->place == NEVER || record->place == at, "order",
            "record %" PRIu64 " of " PATH " has moved from %" PRIu64 " to %zu", value,
            record->place, at);
    record->place = at;
    record->seen_by = check;
    return record->size;
}

static int check_log(struct mount *mount)
{
    g_autoptr(GString) log = g_string_new(NULL);
    uint64_t began = now();
    int code = read_all(mount, log);
    if (code)
        return code;
    for (size_t at = 0; at < log->len;)
        at += check_record(log, at, began);
    for (GTreeNode *at = g_tree_node_first(records); at; at = g_tree_node_next(at)) {
        const struct record *record = g_tree_node_value(at);
        if (record->seen_by != began) {
            const struct history own = {&(GSList){record->change}};
            history_check(&own,
                          &(struct sighting){mount->witness, began, now(), "a record of " PATH});
        }
    }
    return 0;
}

static void step(struct worker *worker)
{
    if (dice_chance(0.04))
        check_log(worker->mount);
    else
        append(worker);
}

static void verify(struct mount *mount)
{
    MUST(check_log(mount));
}

const struct workload workload_appends = {prepare, step, .workers = 2, .verify = verify};
