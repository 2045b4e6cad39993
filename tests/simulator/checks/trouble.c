#include "tests/simulator/checks/trouble.h"

#include "tests/simulator/cluster/settings.h"
#include "tests/simulator/world/now.h"

static struct {
    unsigned active;
    uint64_t ended; /* 0 if there has been none */
} troubles[TROUBLE_KINDS];

void trouble_begin(enum trouble kind)
{
    troubles[kind].active++;
}

void trouble_end(enum trouble kind)
{
    troubles[kind].active--;
    troubles[kind].ended = now();
}

uint64_t trouble_recovery_time(void)
{
    return 2 * settings_session_timeout() + 90 * SECOND;
}

bool trouble_since(enum trouble kind, uint64_t time)
{
    return troubles[kind].active ||
           (troubles[kind].ended && troubles[kind].ended + trouble_recovery_time() >= time);
}
