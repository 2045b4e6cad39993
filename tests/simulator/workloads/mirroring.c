/* A tree that keeps changing, and its mirror in the same cluster. Rounds are cut short at any
 * point, and the destination is promoted and taken back. Both snapshots of a round must be equal.
 */
#include <string.h>
#include <sys/stat.h>

#include "fuse/mirror/mirror.h"
#include "tests/simulator/checks/trouble.h"
#include "tests/simulator/cluster/admin.h"
#include "tests/simulator/cluster/servers.h"
#include "tests/simulator/workloads/workload.h"

#define SOURCE FICKLE_FOLDER "-mirrored"
#define COPY FICKLE_FOLDER "-mirror"

enum {
    WRITE_MAX = 30000,
    RATE = 100000 /* which makes pages small, so that a round has several */
};

static struct mirror_order order;
static uint64_t gives_up_at;
static bool needs_rollback;
static uint64_t failed_at; /* when the latest round that failed ended */

static bool is_gone(void *unused)
{
    return now() >= gives_up_at;
}

static void open_site(struct mount *observer, const char *path, struct mirror_site *site)
{
    *site = (struct mirror_site){.name = path,
                                 .masters = servers_masters(),
                                 .credentials = "/credentials",
                                 .root = MOUNT_ROOT};
    MUST(fs_mkdir(observer, path));
    MUST(fs_stat(observer, path, &site->ino, NULL));
    site->link = admin_link();
}

static void prepare(struct mount *observer)
{
    order = (struct mirror_order){.keep = (uint32_t)knob_number("mirror_keep", "1|3"),
                                  .rate = knob_is_on("mirror_rate", "on|off") ? RATE : 0,
                                  .verify = knob_is_on("mirror_verify", "on|off|off"),
                                  .timeout_ms = 60000,
                                  .patience.gone = is_gone};
    open_site(observer, SOURCE, &order.source);
    open_site(observer, COPY, &order.destination);
}

/* Directories are called 0 and 1, and files a to c. */
static char *draw_path(bool directory)
{
    GString *path = g_string_new(SOURCE);
    for (uint64_t depth = dice_below(3) + directory; depth > 0; depth--)
        g_string_append_printf(path, "/%" PRIu64, dice_below(2));
    if (!directory)
        g_string_append_printf(path, "/%c", 'a' + (int)dice_below(3));
    return g_string_free(path, false);
}

static void change_bytes(struct mount *mount, const char *path)
{
    struct file *file;
    if (fs_open(mount, path, O_RDWR | (dice_chance(0.4) ? O_CREAT : 0), &file) != 0)
        return;
    size_t length = dice_between(1, WRITE_MAX);
    g_autofree void *bytes = memset(g_malloc(length), (int)dice_between(1, 255), length);
    if (dice_chance(0.7))
        fs_write(file, dice_below(WRITE_MAX), bytes, length);
    else if (dice_chance(0.5))
        (length % 2 ? fs_punch : fs_preallocate)(file, dice_below(WRITE_MAX), length);
    else
        fs_truncate(file, length);
    fs_close(file);
}

static void step(struct worker *worker)
{
    bool directory = dice_chance(0.3);
    g_autofree char *path = draw_path(directory), *other = draw_path(directory);
    uint64_t choice = dice_below(8);
    if (choice < 4 && directory)
        fs_mkdir(worker->mount, path);
    else if (choice < 4)
        change_bytes(worker->mount, path);
    else if (choice < 5)
        fs_remove(worker->mount, path, directory);
    else if (choice < 6 && !directory)
        fs_link(worker->mount, path, other);
    else if (!g_str_has_prefix(path, other) && !g_str_has_prefix(other, path))
        (directory ? fs_move_directory : fs_rename)(worker->mount, path, other);
}

static int read_file(struct mount *mount, const char *path, GString *picture)
{
    struct file *file;
    g_autoptr(GString) bytes = g_string_new(NULL);
    int code = fs_open(mount, path, O_RDONLY, &file);
    if (code)
        return code;
    code = fs_read(file, 0, 2 * (size_t)WRITE_MAX, bytes);
    fs_close(file);
    g_string_append_len(picture, bytes->str, (gssize)bytes->len);
    return code;
}

static int describe(struct mount *mount, const char *path, GString *picture)
{
    struct attr attr;
    int code = fs_attr(mount, path, &attr);
    if (code)
        return code;
    g_string_append_printf(picture, "(%o %u %" PRIu64 " %" PRIu64 " %ld.%ld ", attr.mode,
                           attr.nlink, attr.size, attr.allocated, attr.mtime.tv_sec,
                           attr.mtime.tv_nsec);
    if (!S_ISDIR(attr.mode))
        return read_file(mount, path, picture);
    g_autoptr(GPtrArray) names = g_ptr_array_new_with_free_func(g_free);
    code = fs_list(mount, path, names);
    for (guint i = 0; code == 0 && i < names->len; i++) {
        g_autofree char *below = g_strconcat(path, "/", names->pdata[i], NULL);
        code = describe(mount, below, g_string_append(picture, names->pdata[i]));
    }
    return code;
}

static int compare(struct mount *mount, const char *left, const char *right)
{
    g_autoptr(GString) first = g_string_new(NULL), second = g_string_new(NULL);
    int code = describe(mount, left, first);
    if (code == 0)
        code = describe(mount, right, second);
    REQUIRE(code || g_string_equal(first, second), "wrong-bytes", "%s is not as %s", right, left);
    return code;
}

/* A round may be ended by the one before:
 *   1. That one sends its first request, and gives up.
 *   2. This one begins.
 *   3. The master gets round to the request of step 1, whose run so becomes the latest. */
static bool may_be_overtaken(int code, uint64_t began)
{
    return code == -EBUSY && failed_at != 0 && began < failed_at + 5 * SECOND;
}

static int run_round(struct mount *observer, bool *resumed)
{
    SCOPED_ARENA(arena);
    struct mirror_report report;
    struct error error;
    uint64_t began = now();
    order.rollback = needs_rollback;
    int code = mirror_run_round(&order, &arena, &report, &error);
    trace(TRACE_CALL, "mirror: %s", code ? error.message : report.round);
    REQUIRE(code != -EUCLEAN &&
                (code == 0 || is_gone(NULL) || trouble_since(TROUBLE_ANY, began) ||
                 trouble_since(TROUBLE_ROOM, began) || may_be_overtaken(code, began)),
            "error", "a round fails, and no fault explains it: %s", error.message);
    failed_at = code != 0 && code != -EBUSY ? now() : failed_at;
    /* A promotion that seemed to fail may have been carried out since. */
    needs_rollback = code != 0 && (needs_rollback || code == -ENOTEMPTY);
    *resumed = report.resumed;
    return code ? code
                : compare(observer, arena_printf(&arena, SOURCE "/.snapshots/%s", report.round),
                          arena_printf(&arena, COPY "/.snapshots/%s", report.round));
}

/* Once it has begun, it must be seen through before another round can run. */
static void promote(struct mount *observer)
{
    SCOPED_ARENA(arena);
    struct mirror_state state;
    struct error error;
    gives_up_at = NEVER;
    if (mirror_ask(&order, &order.destination, NULL, &arena, &state, &error) != 0 ||
        !state.incoming || state.incoming->round[0] == '\0')
        return;
    const char *round = arena_printf(&arena, COPY "/.snapshots/%s", state.incoming->round);
    const struct op_mirror op = {.run = dice_between(1, INT64_MAX),
                                 .promote = &(struct nothing){0}};
    needs_rollback = true;
    if (mirror_ask(&order, &order.destination, &op, &arena, &state, &error) == 0)
        compare(observer, round, COPY);
}

static void administer(struct mount *observer)
{
    gives_up_at = dice_chance(0.4) ? now() + dice_spread(MS, 3 * SECOND) : NEVER;
    if (run_round(observer, &(bool){0}) == -EBUSY || dice_chance(0.1))
        promote(observer);
}

static void conclude(struct mount *observer)
{
    promote(observer);
    gives_up_at = NEVER;
    for (bool resumed = true; resumed;)
        if (run_round(observer, &resumed) != 0) {
            REQUIRE(trouble_since(TROUBLE_ROOM, 0) || trouble_since(TROUBLE_DAMAGE, 0), "error",
                    "the mirror cannot go on once the cluster has healed");
            return;
        }
    compare(observer, SOURCE, COPY);
}

const struct workload workload_mirroring = {prepare, step, .workers = 1, .administer = administer,
                                            .conclude = conclude};
