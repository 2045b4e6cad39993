/* Tiers, zones and rules by age for everything on the mounts, with a policy that changes now and
 * then, and a large file of its own. In the end every copy must be in its place. */
#include "tests/simulator/checks/health.h"
#include "tests/simulator/cluster/admin.h"
#include "tests/simulator/cluster/settings.h"
#include "tests/simulator/workloads/blocks.h"
#include "tests/simulator/workloads/policies.h"

static struct blocks blocks;

/* Three chunkservers can meet each. */
static const char *draw_policy(void)
{
    static const char *const policies[][5] = {
        [TIERS_BY_SERVER] = {"copies=3 on=ssd,hdd,hdd after=never", "copies=2 on=hdd after=never",
                             "copies=2 on=hdd,ssd after=5s on=hdd",
                             "copies=3 on=any after=20s ec=2+1 on=ssd,hdd,hdd",
                             "copies=2 on=ssd,any after=never"},
        [TIERS_BY_DISK] = {"copies=3 on=ssd after=never", "copies=3 on=hdd after=never",
                           "copies=3 on=hdd,hdd,ssd after=never", "copies=2 on=ssd after=5s on=hdd",
                           "ec=2+1 on=ssd after=20s on=hdd"},
        [TIERS_BY_ZONE] = {"copies=3 on=@east,@east,@west lag=0 after=never",
                           "copies=3 on=@east,@east,@west lag=4s after=never",
                           "copies=2 on=ssd@west,hdd@east lag=1m after=never",
                           "copies=3 on=any,any,@west lag=10s after=5s copies=2 on=@east",
                           "copies=2 on=@east after=20s ec=2+1 on=@east,@east,@west"},
    };
    return policies[settings_tier_layout()][dice_below(G_N_ELEMENTS(policies[0]))];
}

static void prepare(struct mount *observer)
{
    MUST(policies_set(observer, draw_policy()));
    blocks_create(&blocks, observer, "tiered", 20000, 120);
}

static void step(struct worker *worker)
{
    blocks_step(&blocks, worker);
}

static void administer(struct mount *observer)
{
    if (dice_chance(0.03))
        policies_set(observer, draw_policy());
}

static void verify(struct mount *mount)
{
    blocks_verify(&blocks, mount);
}

/* This covers what only snapshots and the trash hold. */
static bool is_in_place(GString *obstacle)
{
    SCOPED_ARENA(arena);
    struct cluster_status status;
    admin_require(route_status(), &(struct nothing){0}, &status, &arena);
    g_string_append_printf(obstacle, " %" PRIu64 " bytes are misplaced, and %" PRIu64 " behind",
                           status.placement.misplaced_bytes, status.placement.behind_bytes);
    return !status.counting && status.placement.misplaced_bytes == 0 &&
           status.placement.behind_bytes == 0;
}

static void conclude(struct mount *observer)
{
    policies_await(observer);
    health_await("policy", is_in_place);
}

const struct workload workload_tiers = {
    prepare, step, .workers = 1, .administer = administer, .verify = verify, .conclude = conclude};
