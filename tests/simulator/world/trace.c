#include "tests/simulator/world/trace.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "tests/simulator/world/dice.h"
#include "tests/simulator/world/knobs.h"
#include "tests/simulator/world/node.h"

enum {
    LATEST_LINES = 40
};

static struct {
    uint64_t seed, hash;
    bool live, packets;
    GString *faults;
    char *latest[LATEST_LINES]; /* a ring */
    uint64_t lines, calls;
    char *verdict; /* NULL until a check fails */
} run;

void trace_open(uint64_t seed, bool live, bool packets)
{
    run.seed = seed;
    run.live = live || packets;
    run.packets = packets;
    run.faults = g_string_new(NULL);
}

void trace_hash(uint64_t value)
{
    run.hash = dice_mix(run.hash + 1) ^ value;
}

void trace(enum trace_kind kind, const char *format, ...)
{
    static const char *const marks[] = {"====", "!!!!", "call", "log ", "net "};
    uint64_t time = now();
    if (kind == TRACE_PACKET && !run.packets)
        return;
    va_list arguments;
    va_start(arguments, format);
    g_autofree char *text = g_strdup_vprintf(format, arguments);
    va_end(arguments);
    const struct node *node = kind > TRACE_FAULT ? node_current() : NULL;
    char *line = g_strdup_printf("%s %s %-8s %s\n", time_text(time).text, marks[kind],
                                 node ? node->name : "", text);
    if (run.live)
        fputs(line, stdout);
    if (kind != TRACE_PACKET)
        trace_hash(g_str_hash(line));
    if (kind <= TRACE_FAULT)
        g_string_append(run.faults, line);
    run.calls += kind == TRACE_CALL;
    char **slot = &run.latest[run.lines++ % LATEST_LINES];
    g_free(*slot);
    *slot = line;
}

static _Noreturn void conclude(void)
{
    printf("seed %" PRIu64 ": %s, %" PRIu64 " simulated seconds, %" PRIu64
           " calls, hash %016" PRIx64 "\n",
           run.seed, run.verdict ? run.verdict : "passed", now() / SECOND, run.calls, run.hash);
    fflush(stdout);
    _Exit(run.verdict ? 1 : 0);
}

static void __attribute__((format(printf, 2, 0)))
report(const char *check, const char *format, va_list arguments)
{
    if (!run.live) {
        printf("Phases and faults:\n%s\nThe last events:\n", run.faults->str);
        for (uint64_t i = run.lines - MIN(run.lines, LATEST_LINES); i < run.lines; i++)
            fputs(run.latest[i % LATEST_LINES], stdout);
    }
    printf("\nKnobs:%s\n\n%s %s: ", knobs_describe(), time_text(now()).text, check);
    vprintf(format, arguments);
    putchar('\n');
    run.verdict = g_strconcat("FAILED ", check, NULL);
}

void run_fail(const char *check, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    report(check, format, arguments);
    va_end(arguments);
    conclude();
}

void run_fail_later(const char *check, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    report(check, format, arguments);
    va_end(arguments);
}

void run_pass(void)
{
    if (run.live)
        printf("\nKnobs:%s\n", knobs_describe());
    conclude();
}
