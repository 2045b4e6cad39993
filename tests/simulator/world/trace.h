/* What happened in a run, its hash, and its verdict. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

#include "tests/simulator/world/now.h"

enum trace_kind {
    TRACE_PHASE, /* of the run; these and faults are printed with every failure */
    TRACE_FAULT,
    TRACE_CALL,   /* of a workload */
    TRACE_LOG,    /* a line of the product's own */
    TRACE_PACKET, /* printed only with --packets */
};

/* With `live`, each line is printed as it comes. Neither flag changes the run or its hash. */
void trace_open(uint64_t seed, bool live, bool packets);
void trace(enum trace_kind kind, const char *format, ...) __attribute__((format(printf, 2, 3)));
void trace_hash(uint64_t value); /* for what is too frequent to have a line */

/* Both end the process. `check` is one word, by which known failures are marked. */
_Noreturn void run_fail(const char *check, const char *format, ...)
    __attribute__((format(printf, 2, 3)));
_Noreturn void run_pass(void);
/* Reports a failure and goes on. It becomes the verdict, unless another failure follows. */
void run_fail_later(const char *check, const char *format, ...)
    __attribute__((format(printf, 2, 3)));

#define REQUIRE(condition, ...) ((condition) ? (void)0 : run_fail(__VA_ARGS__))
