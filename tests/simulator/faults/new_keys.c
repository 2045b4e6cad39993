/* `gfsfs keys`, once in a run: each storm gets as far with it as it can. */
#include "tests/simulator/checks/health.h"
#include "tests/simulator/cluster/admin.h"
#include "tests/simulator/cluster/servers.h"
#include "tests/simulator/faults/fault.h"
#include "tests/simulator/workloads/crew.h"

static enum {
    UNTOUCHED,
    ASKED,
    REPLACED,
    HANDED_OUT,
    FINISHED,
} stage;
static bool busy;

static bool replace(void)
{
    SCOPED_ARENA(arena);
    return admin_call(route_keys_replace(), &(struct keys_request){0}, &(struct keys_status){0},
                      &arena) == 0;
}

/* An admin of the old keys, whose file a master may still have, can make no token. */
static bool hand_out(void)
{
    g_autofree char *admin = servers_admin_credentials(admin_leader());
    SCOPED_ARENA(arena);
    struct keys_status status;
    if (admin_call(route_keys_status(), &(struct nothing){0}, &status, &arena) || status.changing ||
        !admin)
        return false;
    admin_use(admin);
    g_autofree char *servers = admin_try_issuing("server", 0);
    if (!servers || !crew_renew_credentials())
        return false;
    FOR_EACH_NODE (node, NODE_MASTER | NODE_CHUNKSERVER)
        servers_reinstall(node, "credentials", servers);
    return true;
}

static bool finish(void)
{
    SCOPED_ARENA(arena);
    return admin_call(route_keys_finish(), &(struct keys_request){.keys = 1},
                      &(struct keys_status){0}, &arena) == 0;
}

static void advance(void)
{
    stage += stage == ASKED ? replace() : stage == REPLACED ? hand_out() : finish();
}

void fault_new_keys(void)
{
    if (busy)
        return;
    busy = true;
    stage = MAX(stage, ASKED);
    for (int tries = 0; tries < 6 && stage != FINISHED; tries++) {
        advance();
        fault_last("the keys are being replaced: step %d of 3 is done", (int)stage - ASKED);
    }
    busy = false;
}

static bool are_handed_out(GString *obstacle)
{
    if (stage == ASKED || stage == REPLACED)
        advance();
    g_string_append(obstacle, " there are no new keys, or no new tokens");
    return stage != ASKED && stage != REPLACED;
}

void new_keys_hand_out(void)
{
    health_await("keys", are_handed_out);
}

static bool are_finished(GString *obstacle)
{
    SCOPED_ARENA(arena);
    struct keys_status status;
    if (stage != FINISHED)
        advance();
    admin_require(route_keys_status(), &(struct nothing){0}, &status, &arena);
    for (size_t i = 0; i < status.holdouts_count; i++)
        g_string_append_printf(obstacle, " %s keeps the old keys", status.holdouts[i].name);
    return stage == FINISHED && status.keys == 1 && !status.overlap && !status.changing;
}

void new_keys_conclude(void)
{
    if (stage == UNTOUCHED)
        return;
    health_await("keys", are_finished);
    health_check();
}
