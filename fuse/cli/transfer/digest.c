#include "fuse/cli/transfer/digest.h"

#include <stdio.h>

EVP_MD_CTX *digest_begin(void)
{
    EVP_MD_CTX *sum = EVP_MD_CTX_new();
    INVARIANT(sum && EVP_DigestInit_ex(sum, EVP_sha256(), NULL));
    return sum;
}

void digest_add(EVP_MD_CTX *sum, const void *data, size_t length)
{
    INVARIANT(EVP_DigestUpdate(sum, data, length));
}

int digest_add_zeros(EVP_MD_CTX *sum, uint64_t length, struct transfer *transfer)
{
    static const uint8_t zeros[64 << 10];
    for (; length > 0; length -= MIN(length, sizeof zeros)) {
        if (transfer_is_stopping(transfer))
            return -EINTR;
        digest_add(sum, zeros, MIN(length, sizeof zeros));
    }
    return 0;
}

struct file_digest digest_end(EVP_MD_CTX *sum)
{
    struct file_digest digest;
    INVARIANT(EVP_DigestFinal_ex(sum, digest.sha256, NULL));
    EVP_MD_CTX_free(sum);
    return digest;
}

struct digest_text digest_text(const struct file_digest *digest)
{
    struct digest_text text;
    for (size_t i = 0; i < sizeof digest->sha256; i++)
        snprintf(text.text + 2 * i, 3, "%02x", digest->sha256[i]);
    return text;
}
