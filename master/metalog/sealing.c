/*   sealed:   | nonce, 12, random | the packed metalog_content in AES-256-GCM | tag, 16 |
 *
 * 1. The packed end of the frame is authenticated too. It has the file's id and length, so frames
 *    cannot be dropped from the middle, reordered, or moved between files.
 * 2. The key is an HMAC under the recovery secret in the first admin's credentials, which no
 * program ever sends.
 * 3. A copy of that file that was saved from release 0.1.0 has only the token. So a first frame has
 *    a spare key: the key, XORed with an HMAC under that token. */
#include "master/metalog/sealing.h"

#include <openssl/evp.h>
#include <openssl/hmac.h>
#include <openssl/rand.h>
#include <string.h>

enum {
    NONCE_BYTES = 12,
    TAG_BYTES = 16
};

static struct sealing_key derive(const void *secret, size_t length, const char *purpose)
{
    struct sealing_key key;
    INVARIANT(HMAC(EVP_sha256(), secret, (int)length, (const uint8_t *)purpose, strlen(purpose),
                   key.bytes, NULL));
    return key;
}

struct sealing_key sealing_key_of(const char *recovery)
{
    return derive(recovery, strlen(recovery), "gfsfs metalog key");
}

struct sealing_key sealing_spare_key(const struct sealing_key *key, const char *token)
{
    struct sealing_key spare = derive(token, strlen(token), "gfsfs metalog spare key");
    for (size_t i = 0; i < SEALING_KEY_SIZE; i++)
        spare.bytes[i] ^= key->bytes[i];
    return spare;
}

struct sealing_key sealing_find_key(const struct credentials *credentials,
                                    const struct metalog_frame *first)
{
    if (credentials->recovery)
        return sealing_key_of(credentials->recovery);
    struct sealing_key spare = {0};
    if (first->spare_key.length == SEALING_KEY_SIZE)
        memcpy(spare.bytes, first->spare_key.data, SEALING_KEY_SIZE);
    return sealing_spare_key(&spare, credentials->token);
}

uint64_t sealing_key_id(const struct sealing_key *key)
{
    uint64_t id;
    const struct sealing_key hash = derive(key->bytes, SEALING_KEY_SIZE, "gfsfs " GFSFS_VERSION);
    memcpy(&id, hash.bytes, sizeof id);
    return GUINT64_FROM_LE(id);
}

/* Either way. `sealed` has its nonce, and to decrypt also its tag. */
static bool crypt_frame(const struct sealing_key *key, const struct metalog_point *end,
                        bool encrypt, uint8_t *sealed, uint8_t *plain, size_t length)
{
    g_autoptr(GString) packed = g_string_new(NULL);
    schema_pack(metalog_point_schema(), end, packed);
    uint8_t *text = sealed + NONCE_BYTES, *tag = text + length;
    EVP_CIPHER_CTX *cipher = EVP_CIPHER_CTX_new();
    int done;
    bool good =
        cipher && EVP_CipherInit_ex(cipher, EVP_aes_256_gcm(), NULL, key->bytes, sealed, encrypt) &&
        EVP_CipherUpdate(cipher, NULL, &done, (const uint8_t *)packed->str, (int)packed->len) &&
        EVP_CipherUpdate(cipher, encrypt ? text : plain, &done, encrypt ? plain : text,
                         (int)length) &&
        (encrypt || EVP_CIPHER_CTX_ctrl(cipher, EVP_CTRL_GCM_SET_TAG, TAG_BYTES, tag)) &&
        EVP_CipherFinal_ex(cipher, tag, &done) &&
        (!encrypt || EVP_CIPHER_CTX_ctrl(cipher, EVP_CTRL_GCM_GET_TAG, TAG_BYTES, tag));
    EVP_CIPHER_CTX_free(cipher);
    return good;
}

void sealing_seal(const struct sealing_key *key, const struct metalog_content *content,
                  bool completes, struct arena *arena, struct metalog_frame *frame)
{
    g_autoptr(GString) plain = g_string_new(NULL);
    schema_pack(metalog_content_schema(), content, plain);
    size_t length = NONCE_BYTES + plain->len + TAG_BYTES;
    uint8_t *sealed = arena_alloc(arena, length);
    frame->sealed = (struct bytes){sealed, length};
    frame->end.bytes += length;
    if (completes)
        frame->end.image_bytes = frame->end.bytes;
    INVARIANT(RAND_bytes(sealed, NONCE_BYTES) == 1 &&
              crypt_frame(key, &frame->end, true, sealed, (uint8_t *)plain->str, plain->len));
}

int sealing_open(const struct sealing_key *key, const struct metalog_frame *frame,
                 struct arena *arena, struct metalog_content *content)
{
    if (frame->sealed.length <= NONCE_BYTES + TAG_BYTES)
        return -E_DAMAGED;
    size_t length = frame->sealed.length - NONCE_BYTES - TAG_BYTES;
    g_autofree uint8_t *plain = g_malloc(length);
    if (!crypt_frame(key, &frame->end, false, (uint8_t *)frame->sealed.data, plain, length))
        return -E_DAMAGED;
    return schema_unpack(metalog_content_schema(), (struct bytes){plain, length}, arena, content);
}
