#include "master/auth/issuer.h"

#include <openssl/crypto.h>
#include <string.h>

#include "common/env/clock.h"

struct issuer {
    struct term_key key;
    uint64_t life_ms;
    uint64_t began_ms;      /* the term's clock counts from here */
    size_t lengths[2];      /* of the cluster's key, and of the one before it or 0 */
    uint8_t cluster_keys[]; /* end to end */
};

struct issuer *issuer_new(const struct keys_row *keys, uint64_t term, uint64_t life_ms)
{
    const struct bytes key = keys->grant_key, old = keys->old_grant_key;
    struct issuer *issuer = g_malloc(sizeof *issuer + key.length + old.length);
    *issuer = (struct issuer){
        .life_ms = life_ms, .began_ms = clock_ms(), .lengths = {key.length, old.length}};
    memcpy(issuer->cluster_keys, key.data, key.length);
    if (old.length > 0)
        memcpy(issuer->cluster_keys + key.length, old.data, old.length);
    term_key_derive(key, term, &issuer->key);
    return issuer;
}

void issuer_free(struct issuer *issuer)
{
    if (issuer)
        OPENSSL_cleanse(issuer, sizeof *issuer + issuer->lengths[0] + issuer->lengths[1]);
    g_free(issuer);
}

struct issued_grant issuer_sign(const struct issuer *issuer, struct chunk_grant grant,
                                uint64_t since_ms, struct arena *arena)
{
    grant.expires_ms = since_ms - issuer->began_ms + issuer->life_ms;
    return (struct issued_grant){.text = chunk_grant_sign(&issuer->key, &grant, arena),
                                 .life_ms = issuer->life_ms,
                                 .chunk = grant.chunk,
                                 .from = grant.from,
                                 .to = grant.to};
}

struct grant_key issuer_key(const struct issuer *issuer)
{
    return (struct grant_key){.secret = {issuer->key.secret, sizeof issuer->key.secret},
                              .now_ms = clock_ms() - issuer->began_ms,
                              .life_ms = issuer->life_ms};
}

int issuer_open_receipt(const struct issuer *issuer, const char *text, struct arena *arena,
                        struct chunk_grant *receipt)
{
    struct term_key key = issuer->key;
    uint64_t term = chunk_grant_term(text);
    if (term != key.term)
        term_key_derive((struct bytes){issuer->cluster_keys, issuer->lengths[0]}, term, &key);
    int code = chunk_grant_open(&key, text, arena, receipt, NULL);
    if (code < 0 && term != issuer->key.term && issuer->lengths[1] > 0) {
        term_key_derive(
            (struct bytes){issuer->cluster_keys + issuer->lengths[0], issuer->lengths[1]}, term,
            &key);
        code = chunk_grant_open(&key, text, arena, receipt, NULL);
    }
    return code == 0 && receipt->kind == GRANT_RECEIPT ? 0 : -EACCES;
}
