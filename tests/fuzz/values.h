/* Values of any message that common/messages/ declares. */
#pragma once

#include "tests/fuzz/fuzz.h"

/* Takes a line with a message's name off `input`. NULL if there is no such message. */
const struct schema *values_take_schema(struct bytes *input);
/* Picks a message, and appends that line. */
const struct schema *values_pick_schema(GRand *random, GString *out);

void *values_generate(GRand *random, const struct schema *schema, struct arena *arena);

/* Field by field. Reals may differ past the 15 digits that JSON keeps. */
bool values_equal(const struct schema *schema, const void *a, const void *b);
