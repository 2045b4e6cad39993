#include "tests/simulator/workloads/policies.h"

#include <inttypes.h>

#include "tests/simulator/checks/health.h"
#include "tests/simulator/cluster/admin.h"
#include "tests/simulator/world/trace.h"

static uint64_t root;

int policies_set(const struct mount *observer, const char *words)
{
    SCOPED_ARENA(arena);
    trace(TRACE_PHASE, "the policy becomes %s", words);
    return admin_call(route_policy_set(),
                      &(struct policy_request){.ino = observer->root, .policy = words},
                      &(struct policy_status){0}, &arena);
}

static bool is_done(GString *obstacle)
{
    SCOPED_ARENA(arena);
    struct policy_status status;
    admin_require(route_policy(), &(struct policy_request){.ino = root, .wait_ms = 2000}, &status,
                  &arena);
    g_string_append_printf(obstacle, " %" PRIu64 " of %" PRIu64 " bytes are stored as %s",
                           status.done_bytes, status.bytes, status.policy);
    for (size_t i = 0; i < status.waiting_count; i++)
        g_string_append_printf(obstacle, "\n  %s", status.waiting[i]);
    return status.done;
}

void policies_await(const struct mount *observer)
{
    root = observer->root;
    health_await("policy", is_done);
}
