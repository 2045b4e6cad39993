/* Storage policies: how the bytes of a file are kept. One number says it all.
 *
 *   bits 0-10    the redundancy:
 *     0            as many copies as the master's option `copies` says
 *     N            copies=N
 *     100 * K + M  ec=K+M: K fragments of data and M of parity, so ec=6+3 is 603
 *   bit 11       compress=zstd
 *   bits 16-29   the number of the policy_row that has the rest, or 0
 *
 * A `coding` is a policy of nothing but K and M. policy_words.h has the text of a policy. */
#pragma once

#include "common/wire/messages.h"

enum {
    POLICY_DEFAULT = 0,
    POLICY_DATA_MIN = 2,
    POLICY_DATA_MAX = 16,
    POLICY_PARITY_MAX = CHAIN_MAX - 1, /* until they are encoded, bytes have M + 1 copies */
    FRAGMENTS_MAX = POLICY_DATA_MAX + POLICY_PARITY_MAX,
    POLICY_RULES_MAX = 64, /* of one directory */
    POLICY_REDUNDANCY = 0x7FF,
    POLICY_COMPRESS = 1 << 11,
    POLICY_ROW_SHIFT = 16,
    POLICY_ROWS_MAX = 0x3FFF,
};

static inline uint32_t policy_redundancy(uint32_t policy)
{
    return policy & POLICY_REDUNDANCY;
}

static inline uint32_t policy_row_number(uint32_t policy)
{
    return policy >> POLICY_ROW_SHIFT;
}

static inline uint32_t policy_without_row(uint32_t policy)
{
    return policy & ((1U << POLICY_ROW_SHIFT) - 1);
}

static inline bool policy_compresses(uint32_t policy)
{
    return policy & POLICY_COMPRESS;
}

static inline bool policy_is_coded(uint32_t policy)
{
    return policy_redundancy(policy) >= 100;
}

/* These three are for a coded policy. */
static inline unsigned policy_data(uint32_t policy)
{
    return policy_redundancy(policy) / 100;
}

static inline unsigned policy_parity(uint32_t policy)
{
    return policy_redundancy(policy) % 100;
}

static inline unsigned policy_fragments(uint32_t policy)
{
    return policy_data(policy) + policy_parity(policy);
}

/* Of bytes that are not encoded. They survive as many losses as the policy promises. */
static inline unsigned policy_copies(uint32_t policy, uint64_t default_copies)
{
    if (policy_is_coded(policy))
        return policy_parity(policy) + 1;
    return policy_redundancy(policy) ? policy_redundancy(policy) : (unsigned)default_copies;
}

static inline unsigned policy_hosts(uint32_t policy, uint64_t default_copies)
{
    return policy_is_coded(policy) ? policy_fragments(policy)
                                   : policy_copies(policy, default_copies);
}

int policy_check(uint32_t policy, struct error *error);
bool policy_is_coding(uint32_t coding); /* a valid one */

/* This and policy_format are for the redundancy alone: "copies=N" or "ec=K+M". */
int policy_parse(const char *text, uint32_t *policy, struct error *error);

/* For the other thing that `gfsfs policy` sets: "trash=TIME" or "trash=inherit". */
bool policy_names_trash(const char *text);
int policy_parse_trash(const char *text, const char *pattern, struct trash_setting *setting,
                       struct error *error);

struct policy_text {
    char text[32];
};
struct policy_text policy_format(uint32_t policy, uint64_t default_copies);

/* A pattern with a slash is held against the MIME type of the name's extension, and any other
 * against the name, as a shell does. */
int policy_check_pattern(const char *pattern, struct error *error);
bool policy_pattern_matches(const char *pattern, const char *name);
