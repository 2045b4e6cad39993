/* Runs a fuzz target as a test: the same generated and mutated inputs each time.
 *
 *   fuzz_NAME            FUZZ_SEED and FUZZ_ROUNDS give other inputs, and more
 *   fuzz_NAME FILE...    runs inputs that a fuzzer has saved */
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "common/base/log.h"
#include "tests/fuzz/fuzz.h"

enum {
    MUTANTS = 6, /* of each generated input */
    FORMS_MAX = 16,
};

static struct bytes current; /* a signal handler gets no argument */

static void show_input(int signal_number)
{
    (void)signal_number;
    static const char intro[] = "the input, for xxd -r -p:\n", digits[] = "0123456789abcdef";
    bool going = write(STDERR_FILENO, intro, sizeof intro - 1) > 0;
    for (size_t i = 0; going && i < current.length; i++) {
        const char text[] = {digits[current.data[i] >> 4], digits[current.data[i] & 15], '\n'};
        going = write(STDERR_FILENO, text, i + 1 == current.length ? 3 : 2) > 0;
    }
}

/* In memory of its own, so that the sanitizer sees a read past its end. */
static bool run(struct bytes input)
{
    g_autofree uint8_t *copy = g_memdup2(input.data, input.length);
    current = input;
    bool accepted = fuzz_run((struct bytes){copy ? copy : input.data, input.length});
    current = (struct bytes){0};
    return accepted;
}

static int replay(char **paths)
{
    for (; *paths; paths++) {
        g_autofree char *data = NULL;
        size_t length;
        if (!g_file_get_contents(*paths, &data, &length, NULL)) {
            fprintf(stderr, "cannot read %s\n", *paths);
            return 2;
        }
        bool accepted = run((struct bytes){(uint8_t *)data, length});
        printf("%s: %s\n", *paths, accepted ? "accepted" : "refused");
    }
    return 0;
}

static uint32_t setting(const char *name, uint32_t fallback)
{
    const char *text = getenv(name);
    return text ? (uint32_t)strtoul(text, NULL, 10) : fallback;
}

int main(int argc, char **argv)
{
    log_open("fuzz", LOG_LEVEL_ERROR, LOG_TARGET_STDERR);
    signal(SIGABRT, show_input);
    if (argc > 1)
        return replay(argv + 1);
    g_autoptr(GRand) random = g_rand_new_with_seed(setting("FUZZ_SEED", 1));
    g_autoptr(GString) input = g_string_new(NULL);
    unsigned outcomes[FORMS_MAX][2] = {0};
    CHECK(fuzz_target.form_count <= FORMS_MAX);
    for (uint32_t left = setting("FUZZ_ROUNDS", fuzz_target.seeded_rounds); left > 0; left--) {
        fuzz_generate(random, input);
        bool generated_input_is_accepted = run(fuzz_bytes_of(input));
        CHECK(generated_input_is_accepted);
        for (int i = 0; i < MUTANTS; i++) {
            g_autoptr(GString) mutant = g_string_new_len(input->str, (gssize)input->len);
            for (int changes = 1 + i / 2; changes > 0; changes--)
                fuzz_mutate(random, mutant);
            outcomes[(uint8_t)mutant->str[0]][run(fuzz_bytes_of(mutant))]++;
        }
    }
    for (size_t i = 0; i < fuzz_target.form_count; i++) {
        printf("%s: %u mutants accepted, %u refused\n", fuzz_target.forms[i].name,
               outcomes[i][true], outcomes[i][false]);
        CHECK(outcomes[i][false] > 0);
    }
    return 0;
}
