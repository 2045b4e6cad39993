#include "common/auth/tls_identity.h"

#include <glib.h>
#include <gnutls/gnutls.h>
#include <pthread.h>
#include <string.h>

/* Counts its references. */
struct tls_loan {
    gnutls_certificate_credentials_t credentials;
    int64_t expires;
};

struct tls_identity {
    pthread_mutex_t lock; /* guards the next */
    struct tls_loan *current;
};

struct tls_identity *tls_identity_new(void)
{
    struct tls_identity *identity = g_new0(struct tls_identity, 1);
    pthread_mutex_init(&identity->lock, NULL);
    return identity;
}

void tls_identity_free(struct tls_identity *identity)
{
    tls_loan_end(identity->current);
    pthread_mutex_destroy(&identity->lock);
    g_free(identity);
}

static gnutls_datum_t datum(char *text)
{
    return (gnutls_datum_t){(unsigned char *)text, (unsigned)strlen(text)};
}

int tls_identity_set(struct tls_identity *identity, const struct certified_key *pair,
                     struct error *error)
{
    struct certificate_facts facts;
    int code = certified_key_check(pair, &facts, error);
    if (code)
        return code;
    struct tls_loan *new = g_atomic_rc_box_new0(struct tls_loan);
    new->expires = facts.expires;
    INVARIANT(gnutls_certificate_allocate_credentials(&new->credentials) == 0);
    gnutls_datum_t chain = datum(pair->certificate), key = datum(pair->key);
    int result =
        gnutls_certificate_set_x509_key_mem(new->credentials, &chain, &key, GNUTLS_X509_FMT_PEM);
    if (result < 0) {
        tls_loan_end(new);
        return error_set(error, -EINVAL, "the certificate cannot be served: %s",
                         gnutls_strerror(result));
    }
    pthread_mutex_lock(&identity->lock);
    struct tls_loan *old = identity->current;
    identity->current = new;
    pthread_mutex_unlock(&identity->lock);
    tls_loan_end(old);
    return 0;
}

bool tls_identity_is_set(struct tls_identity *identity)
{
    pthread_mutex_lock(&identity->lock);
    bool is_set = identity->current != NULL;
    pthread_mutex_unlock(&identity->lock);
    return is_set;
}

int64_t tls_identity_expiry(struct tls_identity *identity)
{
    pthread_mutex_lock(&identity->lock);
    int64_t expires = identity->current ? identity->current->expires : 0;
    pthread_mutex_unlock(&identity->lock);
    return expires;
}

struct tls_loan *tls_identity_lend(struct tls_identity *identity, void *session)
{
    pthread_mutex_lock(&identity->lock);
    struct tls_loan *loan = g_atomic_rc_box_acquire(identity->current);
    pthread_mutex_unlock(&identity->lock);
    INVARIANT(gnutls_credentials_set(session, GNUTLS_CRD_CERTIFICATE, loan->credentials) == 0);
    return loan;
}

static void clear(void *loan)
{
    gnutls_certificate_free_credentials(((struct tls_loan *)loan)->credentials);
}

void tls_loan_end(struct tls_loan *loan)
{
    if (loan)
        g_atomic_rc_box_release_full(loan, clear);
}
