/* All mounts fill a directory up to its quota, and make room again. Its usage must never pass the
 * limits, must add up in the end, and must leave room once the files have gone. In some runs users
 * and groups have quotas there too, and files gain names and change hands while they are written.
 */
#include <fcntl.h>

#include "common/wire/accounts.h"
#include "common/wire/attr_rules.h"
#include "tests/simulator/cluster/admin.h"
#include "tests/simulator/workloads/workload.h"

enum {
    BYTES_MAX = 300000,
    FILES_MAX = 20,
    SIZE_MAX_BYTES = 100000,
    OWNERS = 3, /* root makes the files */
};

static uint64_t folder;
static bool by_owner;
static GHashTable
    *promised;             /* the set of paths that were synced, and that nobody began to remove */
static GHashTable *doomed; /* the set of paths that somebody began to remove */

static void set_limits(struct op_set_quota limits)
{
    SCOPED_ARENA(arena);
    admin_require(route_quota(), &(struct usage_request){.ino = folder, .set = &limits},
                  &(struct usage_report){0}, &arena);
}

static void prepare(struct mount *observer)
{
    promised = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL);
    doomed = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL);
    MUST(fs_mkdir(observer, QUOTA_FOLDER));
    MUST(fs_stat(observer, QUOTA_FOLDER, &folder, NULL));
    by_owner = knob_is_on("quota_owners", "on|on|off");
    set_limits((struct op_set_quota){
        .bytes = BYTES_MAX, .files = FILES_MAX, .set_history = by_owner, .history = BYTES_MAX});
    if (!by_owner)
        return;
    set_limits((struct op_set_quota){.bytes = 200000, .files = 15, .owner = {"user", 0}});
    set_limits((struct op_set_quota){.bytes = 120000,
                                     .files = 5,
                                     .owner = {"user", OWNER_DEFAULT},
                                     .set_soft_bytes = true,
                                     .soft_bytes = 50000});
    set_limits((struct op_set_quota){.bytes = 80000, .owner = {"group", 1}});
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

static void meddle(struct mount *mount, const char *name)
{
    g_autofree char *path = g_strconcat(QUOTA_FOLDER "/", name, NULL);
    g_autofree char *link = g_strdup_printf(QUOTA_FOLDER "/%" PRIu64, pattern_new_value());
    if (dice_chance(0.25))
        fs_link(mount, path, link);
    else
        fs_setattr(mount, path,
                   &(struct op_setattr){.set = SET_UID | SET_GID,
                                        .uid = (uint32_t)dice_below(OWNERS),
                                        .gid = (uint32_t)dice_below(OWNERS)});
}

/* Its writer may be at work still, and then fills the range. */
static void preallocate(struct mount *mount, const char *name)
{
    g_autofree char *path = g_strconcat(QUOTA_FOLDER "/", name, NULL);
    struct file *file;
    if (fs_open(mount, path, O_RDWR, &file) < 0)
        return;
    fs_preallocate(file, dice_below(SIZE_MAX_BYTES), dice_spread(1, SIZE_MAX_BYTES));
    fs_close(file);
}

static void step(struct worker *worker)
{
    g_autoptr(GPtrArray) names = g_ptr_array_new_with_free_func(g_free);
    if (dice_chance(by_owner ? 0.4 : 0.55)) {
        add_file(worker->mount);
        return;
    }
    if (fs_list(worker->mount, QUOTA_FOLDER, names) != 0 || names->len == 0)
        return;
    const char *name = names->pdata[dice_below(names->len)];
    if (by_owner && dice_chance(0.45))
        meddle(worker->mount, name);
    else if (dice_chance(0.2))
        preallocate(worker->mount, name);
    else
        remove_file(worker->mount, name);
}

static int measure(struct quota_page *page, struct arena *arena)
{
    int code =
        admin_call(route_quota_list(), &(struct listing_request){.ino = folder}, page, arena);
    for (size_t i = 0; code == 0 && i < page->quotas_count; i++) {
        const struct quota_status *quota = &page->quotas[i];
        REQUIRE((quota->limits.bytes == 0 || quota->bytes <= quota->limits.bytes) &&
                    (quota->limits.files == 0 || quota->files <= quota->limits.files),
                "quota", "%" PRIu64 " bytes in %" PRIu64 " files pass the quota %s %u",
                quota->bytes, quota->files, quota->owner.kind, quota->owner.id);
    }
    return code;
}

static void administer(struct mount *observer)
{
    SCOPED_ARENA(arena);
    measure(&(struct quota_page){0}, &arena);
}

/* Takes the file off each quota that it counts in. */
static void account_for_file(struct quota_page *page, const struct attr *file)
{
    for (size_t i = 0; i < page->quotas_count; i++) {
        struct quota_status *quota = &page->quotas[i];
        char kind = quota->owner.kind[0];
        if (kind == '\0' || quota->owner.id == (kind == 'u' ? file->uid : file->gid)) {
            quota->bytes -= attr_used_bytes(file);
            quota->files--;
        }
    }
}

static void conclude(struct mount *observer)
{
    SCOPED_ARENA(arena);
    g_autoptr(GPtrArray) names = g_ptr_array_new_with_free_func(g_free);
    struct quota_page page;
    MUST(fs_list(observer, QUOTA_FOLDER, names));
    MUST(measure(&page, &arena));
    for (guint i = 0; i < names->len; i++) {
        g_autofree char *path = g_strconcat(QUOTA_FOLDER "/", names->pdata[i], NULL);
        struct attr file;
        uint64_t value;
        MUST(fs_attr(observer, path, &file));
        MUST(whole_read_path(observer, path, SIZE_MAX_BYTES, &value));
        REQUIRE(value || !g_hash_table_contains(promised, path), "lost", "%s is short", path);
        if (file.nlink == 1)
            account_for_file(&page, &file);
        MUST(remove_file(observer, names->pdata[i]));
    }
    REQUIRE(g_hash_table_size(promised) == 0, "lost", "%u files in " QUOTA_FOLDER " have gone",
            g_hash_table_size(promised));
    REQUIRE(page.quotas_count > 0, "quota", "no quota is listed");
    for (const struct quota_status *quota = page.quotas; quota < page.quotas + page.quotas_count;
         quota++)
        REQUIRE(quota->bytes == 0 && quota->files == 0, "quota",
                "the quota %s %u counts %" PRId64 " bytes and %" PRId64 " files too many",
                quota->owner.kind, quota->owner.id, (int64_t)quota->bytes, (int64_t)quota->files);
    REQUIRE(add_file(observer) != -EDQUOT, "quota", "an empty directory is over its quota");
}

const struct workload workload_quotas = {prepare, step, .workers = 1, .administer = administer,
                                         .conclude = conclude};
