#include <endian.h>
#include <string.h>

#include "master/store/store.h"

struct key *key_set(struct key *key, const uint64_t *numbers, size_t count)
{
    key->length = count * sizeof *numbers;
    INVARIANT(key->length < KEY_LENGTH_MAX);
    for (size_t i = 0; i < count; i++) {
        uint64_t big = htobe64(numbers[i]);
        memcpy(key->bytes + i * sizeof big, &big, sizeof big);
    }
    return key;
}

struct key *key_add_name(struct key *key, const char *name)
{
    size_t length = strlen(name);
    INVARIANT(key->length + length < KEY_LENGTH_MAX);
    memcpy(key->bytes + key->length, name, length + 1);
    key->length += length;
    return key;
}

uint64_t key_number(const struct key *key, size_t index)
{
    uint64_t big;
    memcpy(&big, key->bytes + index * sizeof big, sizeof big);
    return be64toh(big);
}

const char *key_name(const struct key *key, size_t numbers)
{
    return (const char *)key->bytes + numbers * sizeof(uint64_t);
}
