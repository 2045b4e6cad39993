/* The certificate that a server shows. It can be replaced at any time: a connection keeps the one
 * that it began with. Thread-safe. */
#pragma once

#include "common/auth/certificates.h"

enum tls_mode {
    TLS_AUTO, /* unless the server listens on loopback only */
    TLS_ON,
    TLS_OFF,
};

struct tls_identity;
struct tls_loan;

struct tls_identity *tls_identity_new(void); /* without a certificate */
void tls_identity_free(struct tls_identity *identity);

int tls_identity_set(struct tls_identity *identity, const struct certified_key *pair,
                     struct error *error);
bool tls_identity_is_set(struct tls_identity *identity);
int64_t tls_identity_expiry(struct tls_identity *identity); /* seconds since 1970; 0 if not set */

/* Has a gnutls_session_t show the current certificate, of which there must be one. */
struct tls_loan *tls_identity_lend(struct tls_identity *identity, void *session);
void tls_loan_end(struct tls_loan *loan); /* once the session is over; takes NULL too */
