/* A credentials file: all that a program needs to be let into one cluster, and to know its servers.
 *
 *   format: 1                      absent means 1; a newer one is -EPROTONOSUPPORT
 *   token: JWT
 *   # recovery: HEX                in the first admin's. It opens the metalog, and is never sent
 *   tls: off                       only if the cluster's operator has switched TLS off
 *   -----BEGIN CERTIFICATE-----    the cluster's certificate authority; there may be several
 *
 * Any other line that starts with # is a comment, as that one is to release 0.1.0. No message of
 * this module quotes the file. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

#include "common/base/error.h"

enum {
    CREDENTIALS_SIZE_MAX = 256 << 10
};

/* Owns its strings. A zeroed one is empty. */
struct credentials {
    char *token;
    char *recovery; /* NULL if there is none */
    bool tls_off;
    char *authority; /* PEM; NULL if there is none */
    char *path;      /* absolute, of the file that they were read from; else NULL */
};

#define SCOPED_CREDENTIALS(name)                                                                   \
    struct credentials name __attribute__((cleanup(credentials_clear))) = {0}

/* Both overwrite `credentials`, and leave it empty when they fail. */
int credentials_parse(const char *text, size_t length, struct credentials *credentials,
                      struct error *error);
int credentials_load(const char *path, struct credentials *credentials, struct error *error);

char *credentials_format(const struct credentials *credentials); /* for g_free */
/* Replaces the file at one stroke, durably and with mode 0600. */
int credentials_save(const struct credentials *credentials, const char *path, struct error *error);
/* The same for any secret text. A file that is right already is not written. */
int credentials_save_text(const char *text, const char *path, struct error *error);
/* Before printing them: if standard output is a new file, as after `> FILE`, closes it to others.
 */
void credentials_hide_output(void);

void credentials_copy(const struct credentials *from, struct credentials *to);
void credentials_clear(struct credentials *credentials);
