#include "tests/simulator/checks/pace.h"

#include <fcntl.h>
#include <string.h>

#include "tests/simulator/cluster/admin.h"
#include "tests/simulator/workloads/workload.h"
#include "tests/simulator/world/trace.h"

#define FILE_NAME "pace"
#define NOTICE_TIME (30 * SECOND) /* an idle disk is written to only every 10 s */
#define LEAVE_TIME (10 * SECOND)  /* an append to a hung disk is given up after half of it */

enum {
    PAGE = 4096,
    ROUNDS = 12,
    STRIDE = 3 * PAGE, /* so that no read is sequential */
};

struct pace_check {
    struct mount *mount;
    struct file *file;
};

struct pace_check *pace_check_prepare(void)
{
    static const char old[ROUNDS * STRIDE];
    struct pace_check *check = g_new(struct pace_check, 1);
    check->mount = mount_start("/", false);
    MUST(fs_open(check->mount, FILE_NAME, O_RDWR | O_CREAT, &check->file));
    MUST(fs_write(check->file, 0, old, sizeof old));
    MUST(fs_fsync(check->file));
    return check;
}

static bool is_named(const struct node *victim)
{
    SCOPED_ARENA(arena);
    struct cluster_status status;
    bool named = false;
    admin_require(route_status(), &(struct nothing){0}, &status, &arena);
    for (size_t i = 0; i < status.problems_count; i++) {
        bool own = strstr(status.problems[i], victim->name) != NULL;
        REQUIRE(own || !strstr(status.problems[i], " is slow"), "blame", "%s", status.problems[i]);
        named |= own;
    }
    return named;
}

/* Both return the time that it took. */
static uint64_t sync_page(struct pace_check *check)
{
    static const char page[PAGE];
    uint64_t began = now();
    MUST(fs_write(check->file, ROUNDS * STRIDE, page, sizeof page));
    MUST(fs_fsync(check->file));
    return now() - began;
}

static uint64_t read_page(struct pace_check *check, unsigned number)
{
    g_autoptr(GString) bytes = g_string_new(NULL);
    uint64_t began = now();
    MUST(fs_read(check->file, (uint64_t)number * STRIDE, PAGE, bytes));
    return now() - began;
}

void pace_check_run(struct pace_check *check, const struct node *victim, uint64_t lag, bool spare)
{
    uint64_t began = now();
    for (unsigned i = ROUNDS; i-- > 0;)
        REQUIRE(read_page(check, i) < lag, "pace", "a read has waited for %s", victim->name);
    for (; !is_named(victim); fiber_sleep(SECOND)) {
        REQUIRE(now() - began < NOTICE_TIME, "pace", "status does not name %s", victim->name);
        sync_page(check);
    }
    for (uint64_t named = now(); now() - named < LEAVE_TIME; fiber_sleep(SECOND))
        sync_page(check);
    for (unsigned i = 0; i < ROUNDS && spare; i++, fiber_sleep(300 * MS))
        REQUIRE(sync_page(check) < lag, "pace", "an fsync has waited for %s", victim->name);
    MUST(fs_close(check->file));
    MUST(fs_remove(check->mount, FILE_NAME, false));
    MUST(mount_stop(check->mount));
    g_free(check);
}
