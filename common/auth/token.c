#include "common/auth/token.h"

#include <openssl/crypto.h>
#include <openssl/hmac.h>
#include <openssl/sha.h>
#include <string.h>

#include "common/env/clock.h"

#define ALGORITHM "HS256"
#define GREETING_END ".hello"
#define BASE64URL G_CSET_A_2_Z G_CSET_a_2_z G_CSET_DIGITS "-_"

static const char *const mapping_names[] = {"", "root", "all"};

static void append_base64url(GString *out, const void *data, size_t length)
{
    g_autofree char *text = g_base64_encode(data, length);
    g_strdelimit(g_strdelimit(text, "+", '-'), "/", '_');
    g_string_append_len(out, text, (gssize)strcspn(text, "="));
}

static void append_part(GString *out, const struct schema *schema, const void *value)
{
    g_autoptr(GString) json = g_string_new(NULL);
    schema_to_json(schema, value, JSON_STYLE_SPARSE, json);
    append_base64url(out, json->str, json->len);
}

/* Takes "HEADER.CLAIMS", and returns the whole token. */
static char *seal(GString *text, struct bytes key)
{
    uint8_t digest[SHA256_DIGEST_LENGTH];
    INVARIANT(key.length == TOKEN_KEY_SIZE);
    INVARIANT(HMAC(EVP_sha256(), key.data, TOKEN_KEY_SIZE, (const uint8_t *)text->str, text->len,
                   digest, NULL));
    g_string_append_c(text, '.');
    append_base64url(text, digest, sizeof digest);
    return g_string_free(text, false);
}

static GString *unsigned_text(const struct token_claims *claims)
{
    GString *text = g_string_new(NULL);
    append_part(text, token_header_schema(), &(struct token_header){ALGORITHM, "JWT"});
    g_string_append_c(text, '.');
    append_part(text, token_claims_schema(), claims);
    return text;
}

char *token_sign(const struct token_claims *claims, struct bytes key)
{
    return seal(unsigned_text(claims), key);
}

char *token_greeting(uint64_t cluster)
{
    GString *text = unsigned_text(&(struct token_claims){.cluster = cluster});
    return g_string_free(g_string_append(text, GREETING_END), false);
}

bool token_is_greeting(const char *token)
{
    return g_str_has_suffix(token, GREETING_END);
}

/* Moves `*at` past the part and its dot. */
static bool read_part(const char **at, const struct schema *schema, struct arena *arena,
                      void *value)
{
    size_t length = strspn(*at, BASE64URL);
    if (length == 0 || length % 4 == 1 || (*at)[length] != '.')
        return false;
    char *text = arena_printf(arena, "%.*s%.*s", (int)length, *at, (int)(-length % 4), "==");
    *at += length + 1;
    g_strdelimit(g_strdelimit(text, "-", '+'), "_", '/');
    g_base64_decode_inplace(text, &length);
    struct error unused;
    return schema_from_json(schema, text, length, arena, value, &unused) == 0;
}

int token_peek(const char *token, struct arena *arena, struct token_claims *claims,
               struct error *error)
{
    struct token_header header;
    const char *at = token;
    if (strlen(token) > TOKEN_LENGTH_MAX ||
        !read_part(&at, token_header_schema(), arena, &header) ||
        !read_part(&at, token_claims_schema(), arena, claims) || at[strspn(at, BASE64URL)] != '\0')
        return error_set(error, -E_BAD_TOKEN, "the token is malformed");
    if (strcmp(header.alg, ALGORITHM) != 0)
        return error_set(error, -E_BAD_TOKEN, "the token is not signed with " ALGORITHM);
    return 0;
}

/* The text is compared, so that no token has a second spelling. */
int token_verify(const char *token, struct bytes key, struct arena *arena,
                 struct token_claims *claims, struct error *error)
{
    int code = token_peek(token, arena, claims, error);
    if (code < 0)
        return code;
    g_autofree char *genuine = seal(g_string_new_len(token, strrchr(token, '.') - token), key);
    if (token_equal(token, genuine))
        return 0;
    return error_set(error, -E_BAD_TOKEN, "the token's signature is wrong");
}

bool token_equal(const char *a, const char *b)
{
    size_t length = strlen(a);
    return length == strlen(b) && CRYPTO_memcmp(a, b, length) == 0;
}

bool token_has_expired(uint64_t expires)
{
    return expires != 0 && (uint64_t)clock_wall().tv_sec >= expires;
}

const char *token_mapping_name(enum uid_mapping mapping)
{
    INVARIANT(mapping < G_N_ELEMENTS(mapping_names));
    return mapping_names[mapping];
}

bool token_mapping_from_name(const char *name, enum uid_mapping *mapping)
{
    for (*mapping = MAP_NONE; *mapping < G_N_ELEMENTS(mapping_names); (*mapping)++)
        if (strcmp(name, mapping_names[*mapping]) == 0)
            return true;
    return false;
}
