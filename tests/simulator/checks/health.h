/* What must become of the cluster itself once the faults have stopped, without any command. */
#pragma once

#include <glib.h>
#include <stdbool.h>

/* Waits for it to heal, runs fsck, and compares the stores of the masters. */
void health_check(void);
/* Polls `is_done` until it holds, for as long as the cluster's slowest timers need. */
void health_await(const char *check, bool (*is_done)(GString *obstacle));
