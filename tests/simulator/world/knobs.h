/* The choices that shape a run: its settings, its size, and its mix of work and faults.
 *
 * A knob's value follows from the seed and the knob's name alone. So a seed keeps its shape when
 * the product changes or a knob is added, and `--set` changes one knob and no other. */
#pragma once

#include <glib.h>
#include <stdbool.h>
#include <stdint.h>

void knobs_seed(uint64_t seed);
/* NAME=VALUE, where NAME may end with '*'. The last that matches wins. False if it is malformed. */
bool knobs_set(const char *assignment);
const char *knobs_unused(void); /* a NAME that no knob has matched, or NULL */
char *knobs_describe(void);     /* for g_free */

/* One of "a|b|c". A choice that is given twice is twice as likely. */
const char *knob(const char *name, const char *choices);
const char *knob_word(const char *name, const char *choices); /* and nothing else may be set */
bool knob_is_on(const char *name, const char *choices);       /* of "on" and "off" */
uint64_t knob_number(const char *name, const char *choices);  /* also sizes, such as 4MiB */
uint64_t knob_at_least(const char *name, const char *choices, uint64_t least);
uint64_t knob_duration(const char *name, const char *choices); /* such as 30s, in nanoseconds */
