/* All mounts fill a directory up to its quota, and make room again. Its usage must never pass the
 * limits, must add up in the end, and must leave room once the files have gone. */
#include "tests/simulator/cluster/admin.h"
#include "tests/simulator/workloads/workload.h"

enum {
    BYTES_MAX = 300000,
    FILES_MAX = 20,
    SIZE_MAX_BYTES = 100000
};

static uint64_t folder;
static GHashTable
    *promised;             /* the set of paths that were synced, and that nobody began to remove */
static GHashTable *doomed; /* the set of paths that somebody began to remove */

static void prepare(struct mount *observer)
{
    SCOPED_ARENA(arena);
    promised = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL);
    doomed = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL);
    MUST(fs_mkdir(observer, QUOTA_FOLDER));
    MUST(fs_stat(observer, QUOTA_FOLDER, &folder, NULL));
    struct op_set_quota limits = {.bytes = BYTES_MAX, .files = FILES_MAX};
    admin_require(route_quota(), &(struct usage_request){.ino = folder, .set = &limits},
                  &(struct usage_report){0}, &arena);
}

static int add_file(struct mount *mount)
{
    uint64_t value = pattern_new_value();
    g_autofree char *path = g_strdup_printf(QUOTA_FOLDER "/%" PRIu64, value);
    int code = whole_write(mount, path, value, whole_size(value, SIZE_MAX_BYTES), true);
    if (code == 0 && !g_hash_table_contains(doomed, path))
        g_hash_table_add(promised, g_steal_pointer(&path));
    return code;
}

static int remove_file(struct mount *mount, const char *name)
{
    char *path = g_strconcat(QUOTA_FOLDER "/", name, NULL);
    g_hash_table_remove(promised, path);
    g_hash_table_add(doomed, g_strdup(path));
    int code = fs_remove(mount, path, false);
    g_free(path);
    return code;
}

static void step(struct worker *worker)
{
    g_autoptr(GPtrArray) names = g_ptr_array_new_with_free_func(g_free);
    if (dice_chance(0.55))
        add_file(worker->mount);
    else if (fs_list(worker->mount, QUOTA_FOLDER, names) == 0 && names->len > 0)
        remove_file(worker->mount, names->pdata[dice_below(names->len)]);
}

static int measure(struct usage_report *usage)
{
    SCOPED_ARENA(arena);
    int code = admin_call(route_usage(), &(struct usage_request){.ino = folder}, usage, &arena);
    REQUIRE(code || (usage->bytes <= BYTES_MAX && usage->files <= FILES_MAX), "quota",
            "%" PRIu64 " bytes in %" PRIu64 " files pass the quota", usage->bytes, usage->files);
    return code;
}

static void administer(struct mount *observer)
{
    measure(&(struct usage_report){0});
}

static void conclude(struct mount *observer)
{
    g_autoptr(GPtrArray) names = g_ptr_array_new_with_free_func(g_free);
    struct usage_report usage;
    MUST(fs_list(observer, QUOTA_FOLDER, names));
    MUST(measure(&usage));
    uint64_t bytes = 0;
    for (guint i = 0; i < names->len; i++) {
        g_autofree char *path = g_strconcat(QUOTA_FOLDER "/", names->pdata[i], NULL);
        uint64_t size, value;
        MUST(fs_stat(observer, path, NULL, &size));
        MUST(whole_read_path(observer, path, SIZE_MAX_BYTES, &value));
        REQUIRE(value || !g_hash_table_contains(promised, path), "lost", "%s is short", path);
        bytes += size;
        MUST(remove_file(observer, names->pdata[i]));
    }
    REQUIRE(g_hash_table_size(promised) == 0, "lost", "%u files in " QUOTA_FOLDER " have gone",
            g_hash_table_size(promised));
    REQUIRE(usage.bytes == bytes && usage.files == names->len, "quota",
            "%" PRIu64 " bytes in %u files count as %" PRIu64 " in %" PRIu64, bytes, names->len,
            usage.bytes, usage.files);
    REQUIRE(add_file(observer) != -EDQUOT, "quota", "an empty directory is over its quota");
}

const struct workload workload_quotas = {prepare, step, .workers = 1, .administer = administer,
                                         .conclude = conclude};
