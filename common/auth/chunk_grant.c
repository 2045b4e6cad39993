#include "common/auth/chunk_grant.h"

#include <endian.h>
#include <gnutls/crypto.h>
#include <openssl/crypto.h>
#include <string.h>

#include "common/base/address.h"
#include "common/wire/stripe.h"

#define VERSION "1."
#define DIGITS "0123456789abcdef"

enum {
    TERM_AT = sizeof VERSION - 1,
    TERM_DIGITS = 16,
    FIELDS_AT = TERM_AT + TERM_DIGITS + 1,
    MAC_DIGITS = 32,
};

/* OpenSSL 3 looks the algorithm up in each call, which takes several times as long as the sum. */
static void hmac(struct bytes key, const void *data, size_t length, uint8_t out[GRANT_SECRET_SIZE])
{
    INVARIANT(gnutls_hmac_fast(GNUTLS_MAC_SHA256, key.data, key.length, data, length, out) == 0);
}

void term_key_derive(struct bytes cluster_key, uint64_t term, struct term_key *key)
{
    /* The label keeps this apart from all else that the cluster's key signs. */
    struct {
        char label[16];
        uint64_t term;
    } input = {"gfsfs grant key", htole64(term)};
    key->term = term;
    hmac(cluster_key, &input, sizeof input, key->secret);
}

static char *put_hex(char *text, const void *data, size_t length)
{
    for (const uint8_t *byte = data; length > 0; length--, byte++) {
        *text++ = DIGITS[*byte >> 4];
        *text++ = DIGITS[*byte & 15];
    }
    return text;
}

static void put_mac(const struct term_key *key, const char *text, size_t length, char *digits)
{
    uint8_t mac[GRANT_SECRET_SIZE];
    hmac((struct bytes){key->secret, sizeof key->secret}, text, length, mac);
    put_hex(digits, mac, MAC_DIGITS / 2);
}

const char *chunk_grant_sign(const struct term_key *key, const struct chunk_grant *grant,
                             struct arena *arena)
{
    g_autoptr(GString) packed = g_string_sized_new(128);
    schema_pack(chunk_grant_schema(), grant, packed);
    char *text = arena_alloc(arena, FIELDS_AT + 2 * packed->len + 1 + MAC_DIGITS + 1);
    uint64_t term = htobe64(key->term);
    char *end = put_hex(g_stpcpy(text, VERSION), &term, sizeof term);
    *end++ = '.';
    end = put_hex(end, packed->str, packed->len);
    *end = '.';
    put_mac(key, text, (size_t)(end - text), end + 1);
    return text;
}

uint64_t chunk_grant_term(const char *text)
{
    if (!g_str_has_prefix(text, VERSION) || strspn(text + TERM_AT, DIGITS) != TERM_DIGITS ||
        text[FIELDS_AT - 1] != '.')
        return 0;
    return g_ascii_strtoull(text + TERM_AT, NULL, 16);
}

static bool is_address(const char *text)
{
    struct address address;
    return address_parse(text, ADDRESS_PORT_REQUIRED, &address, NULL) == 0;
}

static bool stripe_is_sound(const struct chunk_grant *grant)
{
    if (!grant->coding)
        return grant->fragments_count == 0;
    bool sound = policy_is_coding(grant->coding) &&
                 grant->fragments_count == policy_fragments(grant->coding) &&
                 grant->slices <= STRIPE_SLICES_MAX &&
                 geometry_slices(stripe_geometry(), grant->to) <= grant->slices;
    for (size_t i = 0; sound && i < grant->fragments_count; i++) {
        const struct grant_fragment *fragment = &grant->fragments[i];
        sound = fragment->sources_count <= GRANT_SOURCES_MAX;
        for (size_t j = 0; sound && j < fragment->sources_count; j++)
            sound = is_address(fragment->sources[j]);
    }
    return sound;
}

static bool is_sound(const struct chunk_grant *grant)
{
    bool sound = grant->kind >= GRANT_READ_ALL && grant->kind <= GRANT_RECEIPT &&
                 grant->from <= grant->to &&
                 grant->to <= geometry_bytes(geometry_of(grant->chunk), CHUNK_SLICES_MAX) &&
                 grant->chain_count <= CHAIN_MAX && stripe_is_sound(grant);
    for (size_t i = 0; sound && i < grant->chain_count; i++)
        sound = is_address(grant->chain[i].address);
    return sound;
}

int chunk_grant_open(const struct term_key *key, const char *text, struct arena *arena,
                     struct chunk_grant *grant, struct error *error)
{
    size_t length = strnlen(text, GRANT_TEXT_MAX + 1);
    size_t digits = chunk_grant_term(text) ? strspn(text + FIELDS_AT, DIGITS) : 1;
    size_t dot = FIELDS_AT + digits;
    if (length > GRANT_TEXT_MAX || digits % 2 || length != dot + 1 + MAC_DIGITS || text[dot] != '.')
        return error_set(error, -EACCES, "the grant is malformed");
    char mac[MAC_DIGITS];
    put_mac(key, text, dot, mac);
    if (CRYPTO_memcmp(mac, text + dot + 1, MAC_DIGITS) != 0)
        return error_set(error, -EACCES, "the grant was altered, or is not of this cluster");

    uint8_t *packed = arena_alloc(arena, digits / 2 + 1);
    for (size_t i = 0; i < digits; i++)
        packed[i / 2] = (uint8_t)(packed[i / 2] << 4 | g_ascii_xdigit_value(text[FIELDS_AT + i]));
    if (schema_unpack(chunk_grant_schema(), (struct bytes){packed, digits / 2}, arena, grant) ||
        !is_sound(grant))
        return error_set(error, -EACCES, "this release does not understand the grant");
    return 0;
}
