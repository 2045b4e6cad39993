/* Tokens: JWTs that are signed with HS256. No message of this module quotes one. */
#pragma once

#include "common/wire/messages.h"

enum {
    TOKEN_KEY_SIZE = 32,
    TOKEN_LENGTH_MAX = 8192,
};

char *token_sign(const struct token_claims *claims, struct bytes key); /* for g_free */

/* What the token says, whether or not that is true. Here and below, a failure is -E_BAD_TOKEN. */
int token_peek(const char *token, struct arena *arena, struct token_claims *claims,
               struct error *error);

/* Checks the algorithm and the signature, but not the expiry, and yields the claims. */
int token_verify(const char *token, struct bytes key, struct arena *arena,
                 struct token_claims *claims, struct error *error);

/* A token that names a cluster and nothing else, and has no signature. A master of that cluster
 * answers it with -E_BAD_TOKEN, and any other with -E_WRONG_CLUSTER. For g_free. */
char *token_greeting(uint64_t cluster);
bool token_is_greeting(const char *token);

/* In a time that does not tell where they differ. */
bool token_equal(const char *a, const char *b);

/* `expires` is as in struct principal. */
bool token_has_expired(uint64_t expires);

/* "", "root" or "all". */
const char *token_mapping_name(enum uid_mapping mapping);
bool token_mapping_from_name(const char *name, enum uid_mapping *mapping);
