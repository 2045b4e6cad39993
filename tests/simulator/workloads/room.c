/* A nearly full cluster. Ballast keeps it so while the other workloads run. In the end it is filled
 * to the brim, every other file is removed, and the room must come back. */
#include "tests/simulator/checks/health.h"
#include "tests/simulator/checks/trouble.h"
#include "tests/simulator/workloads/workload.h"

enum {
    FILE_SIZE = 256 << 10,
    BURST = 16,
};

static struct mount *filler;
static uint64_t oldest, next; /* the numbers of the ballast's files */

static int add_file(void)
{
    g_autofree char *path = g_strdup_printf("ballast/%" PRIu64, next++);
    return whole_write(filler, path, next, FILE_SIZE, false);
}

static int remove_file(uint64_t number)
{
    g_autofree char *path = g_strdup_printf("ballast/%" PRIu64, number);
    int code = fs_remove(filler, path, false);
    return code == -ENOENT ? 0 : code;
}

static void fill(void)
{
    while (add_file() == 0)
        continue;
}

static void prepare(struct mount *observer)
{
    filler = observer;
    trouble_begin(TROUBLE_ROOM);
    MUST(fs_mkdir(filler, "ballast"));
}

static void administer(struct mount *observer)
{
    if (dice_chance(0.3))
        fill();
    for (int left = BURST; left > 0 && oldest < next && remove_file(oldest) == 0; left--)
        oldest++;
}

static bool takes_writes(GString *obstacle)
{
    uint64_t first = next;
    int code = 0;
    while (code == 0 && next < first + BURST / 2)
        code = add_file();
    for (uint64_t number = first; number < next; number++)
        MUST(remove_file(number));
    g_string_append(obstacle, " the cluster is still full, though files were removed");
    return code == 0;
}

static void wind_up(struct mount *observer)
{
    for (; oldest < next; oldest++)
        MUST(remove_file(oldest));
    health_await("room-of-whole-chunks", takes_writes);
}

static void conclude(struct mount *observer)
{
    oldest = next;
    fill();
    for (uint64_t number = oldest; number < next; number += 2)
        MUST(remove_file(number));
    if (next - oldest > 3 * BURST)
        health_await("room", takes_writes);
}

const struct workload workload_room = {prepare, .administer = administer, .wind_up = wind_up,
                                       .conclude = conclude};
