#include "tests/simulator/checks/health.h"

#include <string.h>

#include "common/env/clock.h"
#include "common/wire/fault_text.h"
#include "tests/simulator/checks/trouble.h"
#include "tests/simulator/cluster/admin.h"
#include "tests/simulator/world/trace.h"

#define HEALING_TIME (30 * MINUTE) /* seal_time and encode_delay take half of it */

void health_await(const char *check, bool (*is_done)(GString *obstacle))
{
    uint64_t began = now();
    for (;;) {
        g_autoptr(GString) obstacle = g_string_new(NULL);
        if (is_done(obstacle))
            return;
        REQUIRE(now() - began < HEALING_TIME, check, "after half an hour without faults:%s",
                obstacle->str);
        fiber_sleep(SECOND + (now() - began) / 8);
    }
}

/* Crashes and power cuts leave copies short of their fellows, but never short of a commit. */
static void check_cause(const struct copy_fault *fault, bool is_past, struct arena *arena)
{
    bool harmless = !strcmp(fault->kind, "degraded") || !strcmp(fault->kind, "unread");
    const struct node *holder = node_named(fault->server);
    /* Without a power cut, a file goes only when the master has ordered it to. */
    bool deleted = !strcmp(fault->kind, "missing") && holder && !holder->has_lost_power;
    REQUIRE(harmless || (holder ? holder->has_damaged_chunks : trouble_since(TROUBLE_DAMAGE, 0)),
            deleted && is_past ? "false-alarm" : "bad-copy", "%s, though no disk there has failed",
            fault_text(fault, arena));
}

/* While the sound copies are away, repair copies what is left of a damaged one. */
static bool is_inherited(const struct copy_fault *fault, const struct cluster_status *status)
{
    for (size_t i = 0; i < status->faults_count; i++) {
        const struct node *holder = node_named(status->faults[i].server);
        if (status->faults[i].chunk == fault->chunk && holder && holder->has_damaged_chunks)
            return strcmp(fault->kind, "damaged") == 0;
    }
    return false;
}

static bool is_healthy(GString *obstacle)
{
    SCOPED_ARENA(arena);
    struct cluster_status status;
    admin_require(route_status(), &(struct nothing){0}, &status, &arena);
    for (size_t i = 0; i < status.problems_count; i++)
        g_string_append_printf(obstacle, "\n  %s", status.problems[i]);
    for (size_t i = 0; i < status.faults_count; i++)
        if (!is_inherited(&status.faults[i], &status))
            check_cause(&status.faults[i], true, &arena);
    return status.healthy && status.writable && !status.counting;
}

static bool is_clean(GString *obstacle)
{
    SCOPED_ARENA(arena);
    struct fsck_request request = {.run = random_id(), .ino = ROOT_INO, .wait_ms = 2000};
    struct fsck_report report;
    uint64_t began = now();
    admin_require(route_fsck_start(), &request, &report, &arena);
    while (!report.done) {
        REQUIRE(now() - began < HEALING_TIME, "fsck", "fsck does not end");
        admin_require(route_fsck_poll(), &request, &report, &arena);
    }
    REQUIRE(report.metadata.faults == 0, "fsck", "%s", report.metadata.problems[0]);
    REQUIRE(!report.files_count || !report.files[0].lost, "fsck", "%s is unreadable: %s",
            report.files[0].path, fault_text(&report.faults[0], &arena));
    for (size_t i = 0; i < report.faults_count; i++) {
        check_cause(&report.faults[i], false, &arena);
        g_string_append_printf(obstacle, "\n  %s", fault_text(&report.faults[i], &arena));
    }
    return report.clean;
}

static bool masters_agree(GString *obstacle)
{
    SCOPED_ARENA(arena);
    struct master_digest first = {0}, digest;
    FOR_EACH_NODE (master, NODE_MASTER) {
        struct error error;
        if (admin_ask(master, route_master_digest(), &digest, &arena, &error) < 0) {
            g_string_append_printf(obstacle, " %s", error.message);
            return false;
        }
        first = first.sha256 ? first : digest;
        if (digest.position != first.position) {
            g_string_append_printf(obstacle, " %s is at another position", master->name);
            return false;
        }
        REQUIRE(strcmp(digest.sha256, first.sha256) == 0, "masters-differ",
                "the store of %s differs from the first at the same position", master->name);
    }
    return true;
}

void health_check(void)
{
    health_await("healing", is_healthy);
    health_await("fsck", is_clean);
    if (node_count(NODE_MASTER) > 1)
        health_await("healing", masters_agree);
}
