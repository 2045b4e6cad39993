#include "common/wire/note_text.h"

#include <string.h>

/* Base64 with `-`, `_` and `.` for the characters that a query would have to escape. */
static const char PLAIN[] = "+/=", SAFE[] = "-_.";
static const char DIGITS[] = G_CSET_A_2_Z G_CSET_a_2_z G_CSET_DIGITS "-_";

static char *translate(char *text, const char *from, const char *to)
{
    for (char *at = text; (at = strpbrk(at, from)); at++)
        *at = to[strchr(from, *at) - from];
    return text;
}

char *note_to_text(struct bytes note)
{
    return translate(g_base64_encode(note.data, note.length), PLAIN, SAFE);
}

/* Only the last group of digits has spare bits, and so other spellings. */
static bool ends_as_written(struct bytes note, const char *text)
{
    size_t rest = note.length % 3;
    g_autofree char *end = note_to_text((struct bytes){note.data + note.length - rest, rest});
    return g_str_has_suffix(text, end);
}

int note_from_text(const char *text, struct arena *arena, struct bytes *note, struct error *error)
{
    char *bytes = translate(arena_text(arena, text), SAFE, PLAIN);
    size_t digits = strspn(text, DIGITS), padding = strspn(text + digits, ".");
    gsize length = 0;
    if (digits > 0 && padding <= 2 && (digits + padding) % 4 == 0 && !text[digits + padding])
        g_base64_decode_inplace(bytes, &length);
    *note = (struct bytes){(const uint8_t *)bytes, length};
    if (length == 0 || length > NOTE_BYTES_MAX || !ends_as_written(*note, text))
        return error_set(error, -EINVAL, "\"note\" must be 1 to %d bytes in the base64 of URLs",
                         NOTE_BYTES_MAX);
    return 0;
}
