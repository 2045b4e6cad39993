#include "tests/simulator/world/now.h"

#include <glib.h>

static uint64_t present;

uint64_t now(void)
{
    return ++present;
}

void now_reach(uint64_t time)
{
    present = MAX(present, time);
}

struct time_text time_text(uint64_t time)
{
    struct time_text out = {"never"};
    unsigned seconds = (unsigned)(time / SECOND);
    if (time != NEVER)
        g_snprintf(out.text, sizeof out.text, "%02u:%02u:%02u.%06u", seconds / 3600,
                   seconds / 60 % 60, seconds % 60, (unsigned)(time % SECOND / US));
    return out;
}
