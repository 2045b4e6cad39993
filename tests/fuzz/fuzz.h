/* What the fuzz targets share. Each file in targets/ defines `fuzz_target`, and is linked with one
 * of two drivers: seeded.c makes a quick test of it, and libfuzzer.c a fuzzer. */
#pragma once

#include "common/wire/messages.h"

/* One kind of input. */
struct fuzz_form {
    const char *name;
    /* Parses the input and CHECKs the outcome. Returns whether the parser accepted it. */
    bool (*check)(struct bytes input);
    /* Appends an input that must be accepted. */
    void (*generate)(GRand *random, GString *out);
};

/* The first byte of an input picks the form. */
struct fuzz_target {
    const struct fuzz_form *forms;
    size_t form_count;
    const char *const *words; /* for mutations to put in; ends with NULL */
    unsigned seeded_rounds;   /* as many as take a few tenths of a second */
};

extern const struct fuzz_target fuzz_target;

bool fuzz_run(struct bytes input);
void fuzz_generate(GRand *random, GString *input); /* replaces it */
void fuzz_mutate(GRand *random, GString *input);

#define CHECK(condition) INVARIANT(condition)

/* Returns whether `code` is 0. Otherwise it must be `expected`, and come with a message. */
bool fuzz_check_outcome(int code, int expected, const struct error *error);

/* Up to the first NUL, in memory of just that size. For g_free. */
char *fuzz_text(struct bytes input);
/* Takes the first line off `input`. Likewise. */
char *fuzz_take_line(struct bytes *input);
/* Takes a number of `size` bytes off `input`; what is missing counts as zeros. */
uint64_t fuzz_take_number(struct bytes *input, size_t size);
struct bytes fuzz_bytes_of(const GString *text);

uint32_t fuzz_below(GRand *random, size_t end);
uint64_t fuzz_number(GRand *random, uint64_t most); /* often one at an edge */
const char *fuzz_pick(GRand *random, const char *choices, struct arena *arena); /* of "a|b|c" */
void fuzz_append_bytes(GRand *random, size_t length, GString *out);
/* Up to `most` characters, many of them awkward, and bytes that are not UTF-8. No NUL. */
const char *fuzz_awkward_text(GRand *random, size_t most, struct arena *arena);
