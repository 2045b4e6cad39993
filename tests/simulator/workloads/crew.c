#include "tests/simulator/workloads/crew.h"

#include "tests/simulator/cluster/admin.h"
#include "tests/simulator/cluster/servers.h"
#include "tests/simulator/cluster/settings.h"
#include "tests/simulator/workloads/workload.h"

#define LIST_WORKLOAD(name) {"work." #name, &workload_##name},

static const struct {
    const char *knob;
    const struct workload *workload;
} known[] = {WORKLOADS(LIST_WORKLOAD)};

enum stage {
    RESTING,
    WORKING,
    STOPPING
};

/* What the process of one mount, or the observer, is doing. */
struct shift {
    bool writebehind;
    struct mount *mount;
    unsigned busy; /* workers that have yet to stop */
    bool stopped;
};

static struct {
    const struct workload *chosen[G_N_ELEMENTS(known) + 1]; /* ends with NULL */
    enum stage stage;
    struct waiters idle;
    uint64_t subtree; /* of the mounts' token */
    uint64_t pace;
    struct shift observer;
} crew;

#define FOR_EACH_WORKLOAD(each) for (const struct workload **each = crew.chosen; *each; each++)

static void enter(enum stage stage)
{
    crew.stage = stage;
    fiber_wake_all(&crew.idle);
}

/* False once the work is over. */
static bool await_turn(uint64_t pace)
{
    fiber_sleep(dice_chance(0.5) ? dice_spread(10 * US, 10 * MS) : dice_below(4 * pace));
    while (crew.stage == RESTING)
        fiber_wait(&crew.idle, NEVER);
    return crew.stage == WORKING;
}

static void act(void *context)
{
    const struct workload *workload = context;
    struct shift *shift = node_current()->program;
    struct worker worker = {
        .mount = shift->mount, .only_reads = dice_chance(0.3), .unsynced = g_ptr_array_new()};
    while (await_turn(crew.pace))
        workload->step(&worker);
    worker_close(&worker);
    shift->busy--;
}

static void administer(void *workload)
{
    while (await_turn(4 * crew.pace))
        ((const struct workload *)workload)->administer(crew.observer.mount);
    crew.observer.busy--;
}

static void verify_on(struct mount *mount)
{
    FOR_EACH_WORKLOAD (each)
        if ((*each)->verify)
            (*each)->verify(mount);
}

static int run_mount(struct node *node)
{
    struct shift *shift = node->program;
    *shift = (struct shift){.writebehind = shift->writebehind};
    shift->mount = mount_start(MOUNT_ROOT, shift->writebehind);
    FOR_EACH_WORKLOAD (each)
        for (unsigned i = 0; i < (*each)->workers; i++, shift->busy++)
            fiber_start(node, act, (void *)*each);
    while (crew.stage < STOPPING)
        fiber_wait(&crew.idle, NEVER);
    while (shift->busy)
        fiber_sleep(50 * MS);
    fs_sync_directory(shift->mount, NULL);
    shift->stopped = true;
    while (!node->terminated)
        fiber_wait(&node->signalled, NEVER);
    verify_on(shift->mount);
    MUST(mount_stop(shift->mount));
    return 0;
}

static void choose_workloads(void)
{
    size_t count = 0;
    if (knob_is_on("work.compression", "on|off|off|off"))
        pattern_make_compressible();
    settings_are_cramped(); /* which draws work.room, more rarely than the others */
    settings_tier_layout(); /* likewise work.tiers */
    for (size_t i = 0; i < G_N_ELEMENTS(known); i++)
        if (knob_is_on(known[i].knob, "on|on|off|off|off"))
            crew.chosen[count++] = known[i].workload;
    if (count == 0)
        crew.chosen[count++] = known[0].workload;
    crew.pace = knob_duration("pace", "100ms|200ms|400ms") * (count + 2) / 3;
}

/* Returns its inode. */
static uint64_t make_root(void)
{
    g_autofree char *credentials = admin_issue("write", 0);
    servers_install(node_current(), "credentials", credentials);
    struct mount *top = mount_start("/", false);
    uint64_t root;
    MUST(fs_mkdir(top, &MOUNT_ROOT[1]));
    MUST(fs_stat(top, &MOUNT_ROOT[1], &root, NULL));
    MUST(mount_stop(top));
    return root;
}

void crew_start(void)
{
    choose_workloads();
    uint64_t root = make_root();
    crew.observer.mount = mount_start(MOUNT_ROOT, false);
    FOR_EACH_WORKLOAD (each)
        (*each)->prepare(crew.observer.mount);
    FOR_EACH_WORKLOAD (each) {
        if ((*each)->administer) {
            crew.observer.busy++;
            fiber_start(node_current(), administer, (void *)*each);
        }
    }
    /* A token for a subtree has its reads granted one by one. */
    crew.subtree = knob_is_on("subtree", "on|off") ? root : 0;
    g_autofree char *credentials = admin_issue("write", crew.subtree);
    uint64_t behind = knob_number("writebehind_mounts", "0|1|1|4");
    for (uint64_t i = 0; i < knob_at_least("mounts", "2|2|3|4", 1); i++) {
        struct shift *shift = g_new0(struct shift, 1);
        shift->writebehind = i < behind;
        struct node *node = node_new("mount", NODE_MOUNT, run_mount, shift);
        servers_install(node, "credentials", credentials);
        node_release(node);
    }
}

void crew_work(void)
{
    enter(WORKING);
}

void crew_rest(void)
{
    enter(RESTING);
}

bool crew_renew_credentials(void)
{
    g_autofree char *own = admin_try_issuing("write", 0);
    g_autofree char *others = own ? admin_try_issuing("write", crew.subtree) : NULL;
    if (!others)
        return false;
    FOR_EACH_NODE (node, NODE_MOUNT | NODE_OBSERVER)
        servers_reinstall(node, "credentials", node->role == NODE_MOUNT ? others : own);
    return true;
}

bool crew_writes_behind(const struct node *mount)
{
    return ((const struct shift *)mount->program)->writebehind;
}

void crew_stop(void)
{
    enter(STOPPING);
    FOR_EACH_NODE (node, NODE_MOUNT)
        while (!node->running || !((const struct shift *)node->program)->stopped)
            fiber_sleep(100 * MS);
    while (crew.observer.busy)
        fiber_sleep(100 * MS);
    FOR_EACH_WORKLOAD (each)
        if ((*each)->wind_up)
            (*each)->wind_up(crew.observer.mount);
}

void crew_verify(void)
{
    verify_on(crew.observer.mount);
    witnesses_check_losses();
    FOR_EACH_NODE (node, NODE_MOUNT) {
        node_hold(node);
        node_terminate(node);
        while (node->running)
            fiber_sleep(10 * MS);
    }
}

void crew_conclude(void)
{
    FOR_EACH_WORKLOAD (each)
        if ((*each)->conclude)
            (*each)->conclude(crew.observer.mount);
    verify_on(mount_start(MOUNT_ROOT, false));
}
