#include "common/wire/names.h"

#include <string.h>

#include "common/wire/messages.h"

int name_check(const char *name, struct error *error)
{
    if (!name || !*name)
        return error_set(error, -EINVAL, "the name is empty");
    if (strlen(name) > NAME_LENGTH_MAX)
        return error_set(error, -ENAMETOOLONG, "a name has at most %d bytes", NAME_LENGTH_MAX);
    if (strchr(name, '/') || strcmp(name, ".") == 0 || strcmp(name, "..") == 0)
        return error_set(error, -EINVAL, "a name cannot be . or .., or hold a slash");
    return 0;
}

static uint64_t scramble(uint64_t value)
{
    value = (value ^ value >> 32) * UINT64_C(0xD6E8FEB86659FD93);
    value = (value ^ value >> 29) * UINT64_C(0x9E3779B97F4A7C15);
    return value ^ value >> 32;
}

uint64_t name_cookie(uint64_t seed, const char *name)
{
    size_t length = strlen(name);
    uint64_t hash = scramble(seed + length);
    for (size_t at = 0; at < length; at += sizeof(uint64_t)) {
        uint64_t word = 0;
        memcpy(&word, name + at, MIN(sizeof word, length - at));
        hash = scramble(hash ^ GUINT64_FROM_LE(word)) + seed;
    }
    return MAX(hash >> 2, (uint64_t)NAME_COOKIE_FIRST + 1);
}

void name_print(GString *out, const char *name)
{
    while (*name) {
        gunichar character = g_utf8_get_char_validated(name, -1);
        if (character > 0x10FFFF || character == '\\' || g_unichar_iscntrl(character)) {
            g_string_append_printf(out, "\\x%02x", (unsigned char)*name++);
        } else {
            g_string_append_unichar(out, character);
            name = g_utf8_next_char(name);
        }
    }
}
