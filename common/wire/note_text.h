/* The note that may come with an append, as the argument of a URL. See common/messages/tails.def.
 */
#pragma once

#include "common/wire/schema.h"

enum {
    NOTE_BYTES_MAX = 2036 /* what a checksum block has room for */
};

char *note_to_text(struct bytes note); /* for g_free */
/* -EINVAL unless note_to_text gives just that for a note of a possible length. */
int note_from_text(const char *text, struct arena *arena, struct bytes *note, struct error *error);
