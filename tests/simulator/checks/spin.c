#include "tests/simulator/checks/spin.h"

#include <isa-l/crc.h>

#include "tests/simulator/world/node.h"
#include "tests/simulator/world/trace.h"

enum {
    REPEATS_MAX = 300 /* in a second */
};

static struct streak {
    uint32_t request;
    unsigned repeats;
    uint64_t began, fiber;
} streaks[NODES_MAX][16]; /* the latest of each node */

void spin_check(const char *target, const void *body, size_t length)
{
    uint32_t asker = g_str_hash(target) + (uint32_t)fiber_birth(fiber_current());
    uint32_t request = crc32_iscsi((unsigned char *)body, (int)length, asker);
    struct streak *streak = &streaks[node_current()->index][request % G_N_ELEMENTS(streaks[0])];
    uint64_t time = now();
    if (streak->request != request || time - streak->began > SECOND)
        *streak = (struct streak){request, 0, time, fiber_birth(fiber_current())};
    REQUIRE(++streak->repeats <= REPEATS_MAX, "spin", "%s has sent %s %.*s %d times since %s",
            node_current()->name, target, (int)MIN(length, 300), (const char *)body, REPEATS_MAX,
            time_text(streak->began).text);
}

void spin_note_return(void)
{
    struct streak *own = streaks[node_current()->index];
    for (size_t i = 0; i < G_N_ELEMENTS(streaks[0]); i++)
        if (own[i].fiber == fiber_birth(fiber_current()))
            own[i].repeats = 0;
}
