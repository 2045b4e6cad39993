#include "tests/simulator/faults/storm.h"

#include "tests/simulator/cluster/admin.h"
#include "tests/simulator/faults/fault.h"
#include "tests/simulator/world/knobs.h"

#define LIST_FAULT(name) {"fault." #name, fault_##name},

static const struct kind {
    const char *knob;
    void (*strike)(void);
} kinds[] = {FAULT_KINDS(LIST_FAULT)};

static struct {
    const struct kind *allowed[G_N_ELEMENTS(kinds)];
    size_t count;
    uint64_t gap, longest;
    unsigned active;
    bool calming;
    struct waiters faults;
} storm;

void storm_prepare(void)
{
    for (const struct kind *kind = kinds; kind < kinds + G_N_ELEMENTS(kinds); kind++)
        if (knob_is_on(kind->knob, "on|off|off"))
            storm.allowed[storm.count++] = kind;
    storm.gap = knob_duration("fault_gap", "700ms|2s|5s");
    storm.longest = knob_duration("fault_longest", "2s|15s|15s|3m");
    REQUIRE(storm.gap && storm.longest, "usage", "fault_gap and fault_longest must be above 0");
}

struct node *fault_victim(unsigned roles)
{
    unsigned role;
    do
        role = roles & 1U << dice_below(4);
    while (node_count(role) == 0);
    return role == NODE_MASTER && dice_chance(0.5) ? admin_leader() : node_draw(role);
}

void fault_aim(struct node *victim)
{
    uint64_t until = now() + SECOND;
    for (uint64_t left = dice_below(6); left > 0; left--)
        fiber_wait(&victim->stirring, until);
    fiber_sleep(dice_spread(US, 2 * MS));
}

void fault_last(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    g_autofree char *what = g_strdup_vprintf(format, arguments);
    va_end(arguments);
    uint64_t duration = dice_spread(storm.longest / 200, storm.longest);
    trace(TRACE_FAULT, "%s, for %.3f s", what, (double)duration / SECOND);
    if (!storm.calming)
        fiber_wait(&storm.faults, now() + duration);
}

static void strike(void *kind)
{
    void (*harm)(void) = ((const struct kind *)kind)->strike;
    /* A wrong wall clock is no excuse for anything, nor is a drift within the allowed one. */
    bool excuses = harm != fault_clock_jump && harm != fault_drift;
    if (excuses)
        trouble_begin(TROUBLE_ANY);
    harm();
    if (excuses)
        trouble_end(TROUBLE_ANY);
    storm.active--;
}

void storm_rage(uint64_t duration)
{
    for (uint64_t until = now() + duration; now() < until;) {
        fiber_sleep(dice_below(2 * storm.gap));
        if (storm.count) {
            storm.active++;
            fiber_start(node_current(), strike, (void *)storm.allowed[dice_below(storm.count)]);
        }
    }
}

void storm_calm(void)
{
    storm.calming = true;
    fiber_wake_all(&storm.faults);
    while (storm.active)
        fiber_sleep(10 * MS);
}
