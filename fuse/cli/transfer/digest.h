/* The SHA-256 of a file's bytes, as sha256sum gives it. */
#pragma once

#include <openssl/evp.h>

#include "fuse/cli/transfer/transfer.h"

EVP_MD_CTX *digest_begin(void);
void digest_add(EVP_MD_CTX *sum, const void *data, size_t length);
/* A hole. That can take long, so it gives -EINTR once the transfer stops. */
int digest_add_zeros(EVP_MD_CTX *sum, uint64_t length, struct transfer *transfer);
struct file_digest digest_end(EVP_MD_CTX *sum); /* frees it */

struct digest_text {
    char text[2 * sizeof(struct file_digest) + 1];
};

struct digest_text digest_text(const struct file_digest *digest);
