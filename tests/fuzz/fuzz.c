#include "tests/fuzz/fuzz.h"

#include <string.h>

enum {
    INPUT_MAX = 1 << 16
};

bool fuzz_run(struct bytes input)
{
    uint64_t choice = fuzz_take_number(&input, 1);
    return fuzz_target.forms[choice % fuzz_target.form_count].check(input);
}

void fuzz_generate(GRand *random, GString *input)
{
    uint32_t choice = fuzz_below(random, fuzz_target.form_count);
    g_string_append_c(g_string_truncate(input, 0), (char)choice);
    fuzz_target.forms[choice].generate(random, input);
}

void fuzz_mutate(GRand *random, GString *input)
{
    if (input->len == 0)
        g_string_append_c(input, 0);
    size_t at = 1 + fuzz_below(random, input->len), left = input->len - at;
    size_t length = fuzz_below(random, MIN(left, 16) + 1);
    const char *word =
        fuzz_target.words[fuzz_below(random, g_strv_length((char **)fuzz_target.words))];
    switch (fuzz_below(random, 7)) {
    case 0:
        if (left > 0)
            input->str[at] = (char)(input->str[at] ^ 1 << fuzz_below(random, 8));
        break;
    case 1:
        g_string_insert_c(input, (gssize)at, (char)g_rand_int(random));
        break;
    case 2:
        g_string_erase(input, (gssize)at, (gssize)length);
        break;
    case 3:
        g_string_truncate(input, at);
        break;
    case 4:
        for (uint64_t times = 1 + fuzz_number(random, 300); times > 0; times--)
            g_string_insert_len(input, (gssize)at, input->str + at, (gssize)length);
        break;
    case 5:
        g_string_insert(g_string_erase(input, (gssize)at, (gssize)length), (gssize)at, word);
        break;
    default:
        g_string_insert(input, (gssize)at, word);
    }
    g_string_truncate(input, INPUT_MAX);
}

bool fuzz_check_outcome(int code, int expected, const struct error *error)
{
    CHECK(code == 0 || code == expected);
    CHECK(code == 0 || strlen(error->message) > 8);
    return code == 0;
}

char *fuzz_text(struct bytes input)
{
    const char *text = input.length ? (const char *)input.data : "";
    return g_strndup(text, strnlen(text, input.length));
}

char *fuzz_take_line(struct bytes *input)
{
    size_t length = 0;
    while (length < input->length && input->data[length] != '\n')
        length++;
    char *line = fuzz_text((struct bytes){input->data, length});
    length = MIN(length + 1, input->length);
    *input = (struct bytes){input->data + length, input->length - length};
    return line;
}

uint64_t fuzz_take_number(struct bytes *input, size_t size)
{
    uint64_t number = 0;
    for (size_t i = 0; i < size && input->length > 0; i++, input->length--)
        number |= (uint64_t)*input->data++ << 8 * i;
    return number;
}

struct bytes fuzz_bytes_of(const GString *text)
{
    return (struct bytes){(const uint8_t *)text->str, text->len};
}

uint32_t fuzz_below(GRand *random, size_t end)
{
    return (uint32_t)g_rand_int_range(random, 0, (gint32)end);
}

uint64_t fuzz_number(GRand *random, uint64_t most)
{
    uint64_t number = (uint64_t)g_rand_int(random) << 32;
    number |= g_rand_int(random);
    if (fuzz_below(random, 8) == 0)
        return number % 2 ? most : 0;
    number >>= fuzz_below(random, 64);
    return number <= most ? number : number % (most + 1);
}

const char *fuzz_pick(GRand *random, const char *choices, struct arena *arena)
{
    g_auto(GStrv) words = g_strsplit(choices, "|", -1);
    return arena_text(arena, words[fuzz_below(random, g_strv_length(words))]);
}

void fuzz_append_bytes(GRand *random, size_t length, GString *out)
{
    while (length-- > 0)
        g_string_append_c(out, (char)g_rand_int(random));
}

const char *fuzz_awkward_text(GRand *random, size_t most, struct arena *arena)
{
    static const char *const pieces[] = {
        "a",        "Z",      "0",      " ",          ".",    "%",    "%41",          "\"",
        "\\",       "\\x41",  "\n",     "\t",         "\x1b", "\x7f", "\xc2\x85",     "\u00e9",
        "\xc2\xa0", "\u2028", "\ufeff", "\U0001f600", "\xff", "\xc3", "\xed\xa0\x80", "\xc0\x80"};
    g_autoptr(GString) text = g_string_new(NULL);
    for (uint32_t count = fuzz_below(random, most + 1); count > 0; count--)
        g_string_append(text, pieces[fuzz_below(random, G_N_ELEMENTS(pieces))]);
    return arena_text(arena, text->str);
}
