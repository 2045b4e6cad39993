/* gfsfs-sim: one run of a whole cluster, from one seed. tests/sim is the way to call it. */
#include <execinfo.h>
#include <malloc.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "tests/simulator/checks/health.h"
#include "tests/simulator/checks/trouble.h"
#include "tests/simulator/checks/witness.h"
#include "tests/simulator/cluster/servers.h"
#include "tests/simulator/faults/fault.h"
#include "tests/simulator/faults/lasting.h"
#include "tests/simulator/faults/lost_etcd.h"
#include "tests/simulator/faults/lost_master.h"
#include "tests/simulator/faults/storm.h"
#include "tests/simulator/workloads/crew.h"
#include "tests/simulator/world/dice.h"
#include "tests/simulator/world/knobs.h"
#include "tests/simulator/world/trace.h"

/* The workers work in short spells, since a fault that lasts needs minutes but few calls. */
static void outlast_one_fault(void)
{
    if (!lasting_begin())
        return;
    for (int spell = 0; spell < 3; spell++) {
        crew_work();
        fiber_sleep(2 * SECOND);
        crew_rest();
        if (spell == 0)
            lasting_aggravate();
        fiber_sleep(trouble_recovery_time() / 2);
    }
    lasting_end();
}

/* In the lulls between storms, files stay open and the slow timers run out. */
static void weather_storms(void)
{
    /* Several masters never rest, so an hour costs them ten times as much. */
    uint64_t lull = knob_duration("lull", node_count(NODE_MASTER) > 1 ? "1s|1s|20s|20s|20s|3m"
                                                                      : "1s|20s|20s|5m|5m|1h");
    progress_waive();
    for (uint64_t left = knob_number("storms", "2|3|5"); left > 0; left--) {
        trace(TRACE_PHASE, "a storm begins");
        crew_work();
        storm_rage(dice_between(5 * SECOND, 20 * SECOND));
        crew_rest();
        fiber_sleep(dice_below(lull));
    }
    storm_calm();
}

static int direct(struct node *observer)
{
    fiber_start(observer, progress_watch, NULL);
    progress_demand((struct demand){"stalled-without-faults"});
    storm_prepare();
    servers_start();
    crew_start();
    clocks_skew();
    fiber_sleep(2 * SECOND); /* chunkservers take writes from their second heartbeat on */
    trace(TRACE_PHASE, "the work begins");
    crew_work();
    fiber_sleep(3 * SECOND);

    outlast_one_fault();
    weather_storms();

    trace(TRACE_PHASE, "the faults have stopped");
    progress_demand((struct demand){"stalled-after-faults"});
    crew_work();
    fiber_sleep(2 * SECOND);
    orders_cancel();
    disk_swaps_cancel();
    new_keys_hand_out();
    crew_stop();
    health_check();
    trace(TRACE_PHASE, "the cluster has healed");
    reloads_conclude();
    new_keys_conclude();
    disk_swaps_conclude();
    crew_verify();
    lost_master_play();
    lost_etcd_play();
    crew_conclude();
    REQUIRE(!knobs_unused(), "usage",
            "this run has no knob %s. If it is spelt right, also set the knob that brings it in, "
            "such as timers=drawn or work.NAME=on",
            knobs_unused());
    run_pass();
}

static void on_signal(int number)
{
    void *frames[24];
    int count = backtrace(frames, G_N_ELEMENTS(frames));
    g_autoptr(GString) text = g_string_new(NULL);
    for (int i = 2; i < count; i++)
        g_string_append_printf(text, " @%p", frames[i]);
    run_fail(number == SIGXCPU ? "endless" : "crash", "%s: %s in%s",
             node_current() ? node_current()->name : "the scheduler", strsignal(number), text->str);
}

/* ASan has its own reports, and a process that is killed frees nothing. */
const char *__asan_default_options(void)
{
    return "detect_leaks=0:abort_on_error=1:detect_stack_use_after_return=0";
}

static void catch_signals(void)
{
    static char stack[256 << 10];
    sigaltstack(&(stack_t){.ss_sp = stack, .ss_size = sizeof stack}, NULL);
    const struct sigaction action = {.sa_handler = on_signal,
                                     .sa_flags = SA_ONSTACK | SA_RESETHAND};
    const int signals[] = {SIGSEGV, SIGBUS, SIGFPE, SIGABRT, SIGXCPU};
    for (size_t i = 0; i < G_N_ELEMENTS(signals); i++)
        sigaction(signals[i], &action, NULL);
    g_log_set_always_fatal(G_LOG_LEVEL_CRITICAL);
}

int main(int argc, char **argv)
{
    guint64 seed;
    bool live = false, packets = false;
    bool valid = argc > 1 && g_ascii_string_to_unsigned(argv[1], 10, 0, UINT64_MAX, &seed, NULL);
    for (int i = 2; i < argc && valid; i++) {
        if (strcmp(argv[i], "--trace") == 0)
            live = true;
        else if (strcmp(argv[i], "--packets") == 0)
            packets = true;
        else if (strcmp(argv[i], "--stacks") == 0)
            fibers_note_stacks();
        else
            valid = knobs_set(argv[i]);
    }
    if (!valid) {
        fputs("Usage: gfsfs-sim SEED [--trace] [--packets] [--stacks] [KNOB=VALUE]...\n", stderr);
        return 2;
    }
    /* Touching new memory costs more than all else, so what is freed is kept. */
    mallopt(M_MMAP_THRESHOLD, 32 << 20);
    mallopt(M_TRIM_THRESHOLD, 1 << 30);
    catch_signals();
    dice_seed(seed);
    knobs_seed(seed);
    trace_open(seed, live, packets);
    node_release(node_new("observer", NODE_OBSERVER, direct, NULL));
    fibers_run();
}
