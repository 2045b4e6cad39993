/* Credentials files, tokens, and the rules of routes. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>
#include <string.h>

#include "common/auth/credentials.h"
#include "common/auth/token.h"

#define CERTIFICATE "-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n"

static const struct bytes KEY = {(const uint8_t *)"0123456789abcdef0123456789abcdef", 32};
static const struct token_claims CLAIMS = {
    .jti = 7, .cluster = UINT64_MAX, .role = "write", .subtree = 9, .path = "/t\xff\n", .exp = 5};

static int verify(const char *token, struct bytes key)
{
    SCOPED_ARENA(arena);
    struct token_claims claims;
    return token_verify(token, key, &arena, &claims, NULL);
}

static void a_token_says_what_was_signed(void **state)
{
    SCOPED_ARENA(arena);
    g_autofree char *token = token_sign(&CLAIMS, KEY);
    struct token_claims claims;
    assert_int_equal(token_verify(token, KEY, &arena, &claims, NULL), 0);
    assert_true(claims.jti == 7 && claims.cluster == UINT64_MAX && claims.subtree == 9);
    assert_string_equal(claims.path, CLAIMS.path);
    assert_true(token_has_expired(claims.exp));
    assert_false(token_has_expired(0));
    assert_false(token_is_greeting(token));
}

static void no_change_to_a_token_goes_unnoticed(void **state)
{
    g_autofree char *token = token_sign(&CLAIMS, KEY);
    for (size_t i = 0; token[i]; i++) {
        g_autofree char *changed = g_strdup(token);
        for (const char *other = "ABCDg_-.=+ \xff"; *other; other++) {
            changed[i] = *other;
            assert_int_equal(verify(changed, KEY), *other == token[i] ? 0 : -E_BAD_TOKEN);
        }
        changed[i] = '\0';
        assert_int_equal(verify(changed, KEY), -E_BAD_TOKEN);
    }
    g_autofree char *padded = g_strconcat(token, "=", NULL);
    g_autofree char *greeting = token_greeting(CLAIMS.cluster);
    assert_int_equal(verify(padded, KEY), -E_BAD_TOKEN);
    assert_int_equal(verify(greeting, KEY), -E_BAD_TOKEN);
    assert_int_equal(verify(token, (struct bytes){KEY.data + 1, 32}), -E_BAD_TOKEN);
}

static void any_other_algorithm_is_refused(void **state)
{
    g_autofree char *token = token_sign(&CLAIMS, KEY);
    /* {"alg":"none"}, {"alg":"hs256"}, {"alg":"RS256"} and {} */
    const char *headers[] = {"eyJhbGciOiJub25lIn0", "eyJhbGciOiJoczI1NiJ9", "eyJhbGciOiJSUzI1NiJ9",
                             "e30"};
    for (size_t i = 0; i < G_N_ELEMENTS(headers); i++) {
        SCOPED_ARENA(arena);
        struct token_claims claims;
        struct error error;
        const char *changed = arena_printf(&arena, "%s%s", headers[i], strchr(token, '.'));
        assert_int_equal(token_verify(changed, KEY, &arena, &claims, &error), -E_BAD_TOKEN);
        assert_string_equal(error.message, "the token is not signed with HS256");
    }
}

static void a_credentials_file_bears_a_windows_editor(void **state)
{
    const char *text =
        "\xEF\xBB\xBF# mine\r\n\r\n token:  a.b.c \r\ntls: off\r\n" CERTIFICATE CERTIFICATE;
    SCOPED_CREDENTIALS(read);
    SCOPED_CREDENTIALS(again);
    assert_int_equal(credentials_parse(text, strlen(text), &read, NULL), 0);
    g_autofree char *written = credentials_format(&read);
    assert_int_equal(credentials_parse(written, strlen(written), &again, NULL), 0);
    assert_string_equal(again.token, "a.b.c");
    assert_string_equal(again.authority, CERTIFICATE CERTIFICATE);
    assert_true(again.tls_off);
    assert_non_null(strstr(written, "\nformat: 1\n"));
}

static void a_newer_credentials_file_is_refused_by_its_format(void **state)
{
    const char *text = "key: secret\nformat: 2\ntoken: secret\n";
    struct credentials credentials;
    struct error error;
    assert_int_equal(credentials_parse(text, strlen(text), &credentials, &error), -EPROTONOSUPPORT);
    assert_non_null(strstr(error.message, "newer gfsfs: it has format 2"));
}

static void a_bad_credentials_file_is_refused_and_not_quoted(void **state)
{
    const char *texts[] = {"",
                           CERTIFICATE,
                           "secret",
                           "token:",
                           "format: secret\ntoken: secret",
                           "token: secret\rHost: x",
                           "token: secret\ntoken: secret",
                           "token: secret\ntls: secret",
                           "token: secret\n-----BEGIN CERTIFICATE-----\nsecret"};
    for (size_t i = 0; i < G_N_ELEMENTS(texts); i++) {
        struct credentials credentials;
        struct error error;
        assert_int_equal(credentials_parse(texts[i], strlen(texts[i]), &credentials, &error),
                         -EINVAL);
        assert_null(credentials.token);
        assert_null(strstr(error.message, "secret"));
    }
}

static void a_route_without_a_rule_is_closed_and_a_mapped_admin_is_confined(void **state)
{
    struct principal admin = {.role = ROLE_ADMIN, .subtree = ROOT_INO};
    assert_int_equal(principal_check(&admin, (struct route){0}.access, NULL), -EACCES);
    assert_int_equal(principal_check(&admin, ACCESS_CLUSTER, NULL), 0);
    admin.mapping = MAP_ROOT;
    assert_int_equal(principal_check(&admin, ACCESS_CLUSTER, NULL), -EACCES);
    assert_int_equal(principal_check(&admin, ACCESS_SERVER, NULL), -EACCES);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_token_says_what_was_signed),
        cmocka_unit_test(no_change_to_a_token_goes_unnoticed),
        cmocka_unit_test(any_other_algorithm_is_refused),
        cmocka_unit_test(a_credentials_file_bears_a_windows_editor),
        cmocka_unit_test(a_newer_credentials_file_is_refused_by_its_format),
        cmocka_unit_test(a_bad_credentials_file_is_refused_and_not_quoted),
        cmocka_unit_test(a_route_without_a_rule_is_closed_and_a_mapped_admin_is_confined),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
