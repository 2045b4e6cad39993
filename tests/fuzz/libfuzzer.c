/* Runs a fuzz target under libFuzzer. The target's generators stand in for a corpus of seeds. */
#include <string.h>

#include "common/base/log.h"
#include "tests/fuzz/fuzz.h"

int LLVMFuzzerInitialize(int *argc, char ***argv);
int LLVMFuzzerTestOneInput(const uint8_t *data, size_t length);
size_t LLVMFuzzerCustomMutator(uint8_t *data, size_t length, size_t room, unsigned seed);
size_t LLVMFuzzerMutate(uint8_t *data, size_t length, size_t room);

int LLVMFuzzerInitialize(int *argc, char ***argv)
{
    (void)argc, (void)argv;
    log_open("fuzz", LOG_LEVEL_ERROR, LOG_TARGET_STDERR);
    return 0;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t length)
{
    fuzz_run((struct bytes){data, length});
    return 0;
}

size_t LLVMFuzzerCustomMutator(uint8_t *data, size_t length, size_t room, unsigned seed)
{
    unsigned choice = seed % 32;
    if (choice > 7)
        return LLVMFuzzerMutate(data, length, room);
    g_autoptr(GRand) random = g_rand_new_with_seed(seed);
    g_autoptr(GString) input = g_string_new_len((const char *)data, (gssize)length);
    if (choice == 0)
        fuzz_generate(random, input);
    else
        fuzz_mutate(random, input);
    length = MIN(input->len, room);
    memcpy(data, input->str, length);
    return length;
}
