/* A policy as people write it: "copies=3 on=ssd after=30d ec=6+3 on=hdd".
 *
 * Each word changes one aspect of a policy and leaves the others. The words that follow after=TIME
 * are kept aside, and are applied to bytes that have reached that age. */
#pragma once

#include "common/wire/places.h"

/* Zeroed, it is the default policy. */
struct policy_spec {
    uint32_t bits; /* the policy without the number of its row */
    struct policy_row row;
};

/* Checks only that each word is well formed. */
int policy_words_apply(const char *text, struct policy_spec *spec, struct arena *arena,
                       struct error *error);

/* What the rule by age makes of it. */
struct policy_spec policy_words_cold(const struct policy_spec *spec, struct arena *arena);

/* Whether its aspects go together, before that age and after it. */
int policy_words_check(const struct policy_spec *spec, uint64_t default_copies,
                       struct error *error);

/* -EDOM if it deals fragments out to several places, and yet cannot do without a zone that it
 * names, before that age or after it. Such a policy is allowed. */
int policy_words_check_spread(const struct policy_spec *spec, struct error *error);

const char *policy_words_format(const struct policy_spec *spec, uint64_t default_copies,
                                struct arena *arena);
